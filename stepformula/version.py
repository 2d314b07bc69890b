"""The version number of this release of stepformula."""

RELEASE = "0.3.0"
