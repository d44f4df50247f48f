"""What tasks store and the driver records, so that a stopped run can go on."""
