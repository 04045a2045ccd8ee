"""Cell types: channels, gates and kinetic schemes, as diagrams of filters. `built_in` holds the stock cells."""
