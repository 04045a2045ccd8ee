"""The shapes of branched cells: reading them, and cutting them into compartments. Lengths are in um."""
