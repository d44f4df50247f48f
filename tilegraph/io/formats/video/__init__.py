"""Video files and folders of frames, in and out."""
