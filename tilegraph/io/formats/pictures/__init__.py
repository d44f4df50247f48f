"""PNG, JPEG and the other formats that hold one picture."""
