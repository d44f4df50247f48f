"""Small synthetic slides in vendors' formats, as far as readers look at them."""

import io
import struct

import imagecodecs
import numpy as np
import tifffile
from PIL import Image as Pillow

TILE = 64


def shrunk(image, factor):
    size = image.shape[1] // factor, image.shape[0] // factor
    return np.asarray(Pillow.fromarray(image).resize(size, Pillow.Resampling.BOX))


def tiles(image):
    padded = np.pad(image, [(0, -n % TILE) for n in image.shape[:2]] + [(0, 0)], mode="edge")
    for y in range(0, image.shape[0], TILE):
        for x in range(0, image.shape[1], TILE):
            yield np.ascontiguousarray(padded[y : y + TILE, x : x + TILE])


def _rgb_jpeg(tile, streamtype):
    """Stored as RGB, with nothing in the stream to say so. Type 1 is tables, and 2 the rest."""
    out = io.BytesIO()
    Pillow.fromarray(tile).save(out, "JPEG", quality=95, keep_rgb=True, streamtype=streamtype)
    data = out.getvalue()
    if (at := data.find(b"\xff\xee\0\x0eAdobe")) > 0:
        data = data[:at] + data[at + 16 :]
    for start, step in (b"\xff\xc0\0\x11", 3), (b"\xff\xda\0\x0c", 2):
        if (at := data.find(start)) > 0:
            first, data = at + (10 if step == 3 else 5), bytearray(data)
            data[first : first + 3 * step : step] = 0, 1, 2
    return bytes(data)


def _encoded(tile, compression):
    if compression == 7:
        return _rgb_jpeg(tile, 2)
    if compression == 33003:
        tile = np.asarray(Pillow.fromarray(tile).convert("YCbCr"))
    return imagecodecs.jpeg2k_encode(tile, codecformat="j2k", reversible=True, mct=False)


def aperio(path, image, compression=7, fields="MPP = 0.499", factors=(4, 16)):
    """Its thumbnail, label and macro have just the sizes that levels might have."""
    head = "Aperio Image Library v12\r\n"
    with tifffile.TiffWriter(path) as writer:
        for factor in (1, *factors):
            level = shrunk(image, factor)
            writer.write(
                (_encoded(tile, compression) for tile in tiles(level)),
                shape=level.shape,
                dtype="u1",
                tile=(TILE, TILE),
                compression=compression,
                compressionargs={"outcolorspace": "rgb"} if compression == 7 else None,
                jpegtables=_rgb_jpeg(level, 1) if compression == 7 else None,
                photometric="rgb",
                description=f"{head}level|AppMag = 20|{fields}",
                metadata=None,
            )
            if factor == 1:
                writer.write(shrunk(image, 2), description=head + "small", metadata=None)
        for name, kind, factor in ("label", 1, 32), ("macro", 9, 8):
            picture = 255 - shrunk(image, factor)
            writer.write(picture, description=head + name, subfiletype=kind, metadata=None)


def philips(path, image):
    """Its levels are padded to whole tiles, so only the XML gives their scale."""

    def attribute(name, value):
        return f'<Attribute Name="{name}">{value}</Attribute>'

    def spacing(level):
        return attribute("DICOM_PIXEL_SPACING", f'"{0.00025 * 2**level}" ' * 2).replace(" <", "<")

    levels = "".join(
        f'<DataObject ObjectType="PixelDataRepresentation">{spacing(k)}</DataObject>'
        for k in (0, 1)
    )
    scan = attribute("PIM_DP_IMAGE_TYPE", "WSI") + spacing(0)
    scan += attribute("PIIM_PIXEL_DATA_REPRESENTATION_SEQUENCE", f"<Array>{levels}</Array>")
    scans = f'<Array><DataObject ObjectType="DPScannedImage">{scan}</DataObject></Array>'
    xml = '<?xml version="1.0" encoding="UTF-8" ?><DataObject ObjectType="DPUfsImport">'
    xml += attribute("PIM_DP_SCANNED_IMAGES", scans) + "</DataObject>"
    options = {"tile": (TILE, TILE), "compression": "jpeg", "metadata": None}
    half = shrunk(image, 2)
    half = np.pad(half, [(0, -n % TILE) for n in half.shape[:2]] + [(0, 0)])
    with tifffile.TiffWriter(path) as writer:
        writer.write(image, description=xml, software="Philips DP v1.0", **options)
        writer.write(half, subfiletype=1, software="Philips DP v1.0", **options)


def leica(path, image, margin):
    """One scanned area, `margin` pixels in from the corner of a larger slide."""
    levels = [image, shrunk(image, 4)]
    height, width = (500 * n for n in image.shape[:2])  # nanometres
    sizes = "".join(
        f'<dimension sizeX="{level.shape[1]}" sizeY="{level.shape[0]}" r="{k}" ifd="{k}"/>'
        for k, level in enumerate(levels)
    )
    xml = f"""<?xml version="1.0"?><scn xmlns="http://www.leica-microsystems.com/scn/2010/10/01">
    <collection name="c" sizeX="{width + 1000 * margin}" sizeY="{height + 1000 * margin}">
    <image name="scan"><pixels sizeX="{image.shape[1]}" sizeY="{image.shape[0]}">{sizes}</pixels>
    <view sizeX="{width}" sizeY="{height}" offsetX="{500 * margin}" offsetY="{500 * margin}"/>
    <scanSettings><objectiveSettings><objective>20</objective></objectiveSettings>
    <illuminationSettings><illuminationSource>brightfield</illuminationSource>
    </illuminationSettings></scanSettings></image></collection></scn>"""
    options = {"tile": (TILE, TILE), "resolution": (2e4, 2e4), "resolutionunit": "centimeter"}
    with tifffile.TiffWriter(path) as writer:
        for level, description in zip(levels, (xml, None), strict=True):
            writer.write(
                level, description=description, compression="zlib", metadata=None, **options
            )


def mirax(path, image, skipped):
    """A preview, and a folder of tiles of which the one numbered `skipped` was never scanned."""
    Pillow.fromarray(shrunk(image, 8)).save(path, "JPEG")
    folder = path.with_suffix("")
    folder.mkdir()
    sections = {
        "GENERAL": f"SLIDE_ID=id IMAGENUMBER_X={image.shape[1] // TILE} OBJECTIVE_MAGNIFICATION=20 "
        f"IMAGENUMBER_Y={image.shape[0] // TILE} CameraImageDivisionsPerSide=1",
        "HIERARCHICAL": "HIER_COUNT=1 NONHIER_COUNT=1 INDEXFILE=Index.dat HIER_0_COUNT=1 "
        "HIER_0_NAME=Slide~zoom~level HIER_0_VAL_0_SECTION=FULL NONHIER_0_NAME=none "
        "NONHIER_0_COUNT=1 NONHIER_0_VAL_0=none",
        "DATAFILE": "FILE_COUNT=1 FILE_0=Data0000.dat",
        "FULL": "OVERLAP_X=0 OVERLAP_Y=0 MICROMETER_PER_PIXEL_X=0.24 MICROMETER_PER_PIXEL_Y=0.25 "
        f"IMAGE_FORMAT=PNG IMAGE_FILL_COLOR_BGR=16777215 DIGITIZER_WIDTH={TILE} "
        f"DIGITIZER_HEIGHT={TILE} IMAGE_CONCAT_FACTOR=0",
    }
    text = "".join(f"[{name}] {keys} " for name, keys in sections.items())
    (folder / "Slidedat.ini").write_text(text.replace(" ", "\n").replace("~", " "))
    data, entries = b"", []
    for number, tile in enumerate(tiles(image)):
        if number != skipped:
            encoded = imagecodecs.png_encode(tile)
            entries += [number, len(data), len(encoded), 0]
            data += encoded
    (folder / "Data0000.dat").write_bytes(data)
    # Pointers lead from the header to the level, to an empty first page, to the page of tiles.
    words = [15, 15, 19, 0, 27, len(entries) // 4, 0, *entries]
    (folder / "Index.dat").write_bytes(b"01.02id" + struct.pack(f"<{len(words)}i", *words))
