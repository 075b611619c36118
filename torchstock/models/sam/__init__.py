"""SAM, the state-space assessment model of Nielsen and Berg (2014) and Berg and Nielsen (2016)."""
