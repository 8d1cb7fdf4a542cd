"""What the classes mean: their other characteristics, and the gene sets in them."""
