"""Video files and folders of frames, in and out."""

from tilegraph.io.video_formats import check_video
from tilegraph.io.video_frames import frame_files, open_frames
from tilegraph.io.video_read import open_video
from tilegraph.io.video_write import write_video

__all__ = ["check_video", "frame_files", "open_frames", "open_video", "write_video"]
