"""Case files, as agencies and spreadsheets write them. Nothing ambiguous is settled silently."""
