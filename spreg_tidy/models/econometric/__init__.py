"""OLS, SLX, SAR, SDM, SEM, SDEM, SAC and GNS: one general model with terms switched off."""
