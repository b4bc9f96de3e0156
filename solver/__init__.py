"""Arrays in, arrays out: band reconstruction and analysis."""
