"""A state: the stored counts of one question, which updates keep in sync with a set of files.

Start at `update.py`, which runs one update through these packages:

    intake/     lists and reads the files, or a batch from memory
    reconcile/  decides, without any I/O, which rows to add, keep, leave out or count again
    ledger/     the record of each file that the state has seen, and of its rows
    alarm/      when the alarm is raised, and when it tests too few rows to be trusted
    storage/    the state's own files, and atomic commits

A draft is the manifest of the next commit, while it is being built.
"""
