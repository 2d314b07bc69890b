"""From a formula and data of any kind to one `Sample`, on which every model is fitted."""
