"""The layers of the known KAN libraries, from their weights. Checkpoints and modules share them."""
