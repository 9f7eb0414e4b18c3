"""From prepared inputs to decisions: tune where no budget is given, then solve."""
