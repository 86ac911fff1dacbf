"""Saved fits: one zip file of JSON and arrays, with no pickle inside."""
