"""All the branched cells of a network, as one forest of trees.

A population says which cell has which type and shape (`cells`). Its nodes, and those of all other populations, are
shared out in groves of whole cells (`groves`), and get their places in memory (`layout`). Whatever has the same
equations is stepped together, as a pool of instances that each belong to one node (`pools`). `growing` builds all
this, and `rest` finds where it starts.
"""
