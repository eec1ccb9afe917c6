"""All that is known about drum kits: their pieces, their sounds, and how a hit is told from bleed."""
