"""The shapes of branched cells, and cutting them into compartments. Lengths are in um."""
