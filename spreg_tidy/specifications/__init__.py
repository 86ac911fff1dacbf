"""Specifications: a model's data, design and parts, without any estimates."""
