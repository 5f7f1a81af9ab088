"""Rates adjusted for Z, and tests of segments and single strata. docs/rates.md derives them."""
