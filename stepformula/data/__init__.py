"""From a formula and data of any kind to one `Problem`, on which every search runs."""
