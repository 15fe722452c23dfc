"""One peer becomes two: `phases` runs the split, and `decision` stores and finishes it."""
