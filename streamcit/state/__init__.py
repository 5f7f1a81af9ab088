"""Stored counts that grow as logs arrive: the ledger, commits, and repeated looks."""
