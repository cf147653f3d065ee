"""Finding which meter failed, when, and by how much.

`stuck` finds dead and frozen meters. For the rest, `places` says where a fault could be, `evidence`
what the record's imbalances say of each, `search` picks the likeliest faults, and `explain` turns
those into events.
"""
