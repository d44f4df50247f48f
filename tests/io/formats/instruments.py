"""Small synthetic files in microscopes' formats, as far as their libraries look at them."""

import json
import struct
import zlib

import numpy as np
import tifffile


def _variant(name, value):
    """Nikon's binary tree of typed values."""
    title = (name + "\0").encode("utf-16-le")
    if isinstance(value, dict):
        items = b"".join(_variant(*item) for item in value.items())
        sizes = struct.pack("<IQ", len(value), 14 + len(title) + len(items))
        kind, body = 11, sizes + items + bytes(8 * len(value))
    elif isinstance(value, str):
        kind, body = 8, (value + "\0").encode("utf-16-le")
    else:
        kind, code = {bool: (1, "?"), int: (2, "i"), float: (6, "d")}[type(value)]
        body = struct.pack(f"<{code}", value)
    return bytes([kind, len(title) // 2]) + title + body


def _nd2_loops(letters, counts):
    if not letters:
        return {}
    points = {f"i{k:010}": {"dPosName": f"well {k}"} for k in range(counts[0])}
    kind, parameters = {
        "t": (1, {"dStart": 0.0, "dPeriod": 500.0, "dDuration": 0.0}),
        "p": (2, {"Points": points}),
        "z": (4, {"dZStep": 1.5}),
    }[letters[0]]
    loop = {"eType": kind, "uLoopPars": parameters | {"uiCount": counts[0]}}
    inner = _nd2_loops(letters[1:], counts[1:])
    return loop | ({"ppNextLevelEx": {"i0000000000": inner}} if inner else {})


def nd2(path, pixels, loops, names, *, mpp=0.25, bits=None, compress=False, written=None):
    """`pixels` has an axis for each of `loops`, then y, x and components. Rows pad to 4 bytes."""
    *counts, height, width, components = pixels.shape
    rows = pixels.reshape(-1, height, width * components).view("u1")[:written]
    rows = np.pad(rows, [(0, 0), (0, 0), (0, -rows.shape[2] % 4)])
    attributes = {
        "uiWidth": width,
        "uiWidthBytes": rows.shape[2],
        "uiHeight": height,
        "uiComp": components,
        "uiBpcInMemory": 8 * pixels.itemsize,
        "uiBpcSignificant": bits or 8 * pixels.itemsize,
        "uiSequenceCount": len(rows),
        "eCompression": 0 if compress else 2,
    }
    planes = {
        f"a{k}": {
            "sDescription": name,
            "uiColor": 0x0080FF,
            "uiCompCount": components // len(names),
        }
        for k, name in enumerate(names)
    }
    for plane in planes.values():
        plane["pFluorescentProbe"] = {"m_sName": ""}
    picture = {"bCalibrated": mpp is not None, "dCalibration": mpp or 1.0}
    picture["sPicturePlanes"] = {"uiCount": len(names), "sPlaneNew": planes}
    chunks = {
        b"ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        b"ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
    }
    if loops:
        chunks[b"ImageMetadataLV!"] = _variant("SLxExperiment", _nd2_loops(loops, counts))
    for number, frame in enumerate(rows):
        stored = zlib.compress(frame.tobytes()) if compress else frame.tobytes()
        chunks[b"ImageDataSeq|%d!" % number] = bytes(8) + stored

    def chunk(name, data, room=4072):
        return struct.pack("<IIQ", 0x0ABECEDA, room, len(data)) + name.ljust(room, b"\0") + data

    content = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32)
    index = b""
    for name, data in chunks.items():
        index += name + struct.pack("<QQ", len(content), len(data))
        content += chunk(name, data)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    path.write_bytes(content + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", index, 32))
    return path


def czi_slide(path, tiles, bits):
    """As a slide scanner writes it, without time or slices. `tiles` are RGB, by their (y, x)."""

    def segment(kind, body):
        padded = body + bytes(-len(body) % 32)
        return struct.pack("<16sqq", kind, len(padded), len(body)) + padded

    blocks, entries, first = b"", b"", 544
    for number, ((y, x), tile) in enumerate(tiles.items()):
        height, width, _ = tile.shape
        spans = {b"X": (x, width), b"Y": (y, height), b"C": (0, 1), b"S": (0, 1), b"M": (number, 1)}
        entry = struct.pack("<2siqii6xi", b"DV", 2 + tile.itemsize, first + len(blocks), 0, 0, 5)
        for axis, (start, size) in spans.items():
            entry += struct.pack("<4siifi", axis, start, size, 0, size)
        head = (struct.pack("<iiq", 0, 0, tile.nbytes) + entry).ljust(256, b"\0")
        blocks += segment(b"ZISRAWSUBBLOCK", head + tile[..., ::-1].tobytes())
        entries += entry
    image = f"<SizeX>{x + width}</SizeX><SizeY>{y + height}</SizeY>"
    image += f"<ComponentBitCount>{bits}</ComponentBitCount>"
    about = f"<Metadata><Information><Image>{image}</Image></Information></Metadata>"
    xml = f"<ImageDocument>{about}</ImageDocument>".encode()
    rest = [
        segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(tiles)) + entries),
        segment(b"ZISRAWMETADATA", struct.pack("<i252x", len(xml)) + xml),
        segment(b"ZISRAWATTDIR", bytes(256)),
    ]
    starts = np.cumsum([first + len(blocks), *map(len, rest[:2])])
    header = struct.pack("<i48xqq4xq", 1, *starts).ljust(512, b"\0")
    path.write_bytes(segment(b"ZISRAWFILE", header) + blocks + b"".join(rest))
    return path


def lif_image(name, pixels, axes, *, bits=None, tags=None, padding=0, dyes=()):
    """`axes` has letters of xyztmc, outermost first. Each row is followed by `padding` bytes."""
    strides, stride = {}, pixels.itemsize
    for axis, size in zip(axes[::-1], pixels.shape[::-1], strict=True):
        strides[axis] = stride = stride + padding * (axis == "y")
        stride *= size
    sizes = dict(zip(axes, pixels.shape, strict=True))
    steps = {"x": (1, 2e-7, "m"), "y": (2, 3e-7, "m"), "z": (3, -1e-6, "m"), "t": (4, 4, "s")}
    dimensions = ""
    for axis in axes.replace("c", ""):
        number, step, unit = steps.get(axis, (10, 0, ""))
        dimensions += (
            f'<DimensionDescription DimID="{number}" NumberOfElements="{sizes[axis]}" Origin="0" '
            f'Length="{step * (sizes[axis] - 1)}" Unit="{unit}" BytesInc="{strides[axis]}" BitInc="0"/>'
        )
    channels = ""
    for k in range(sizes.get("c", 1)):
        dye = f"<Key>DyeName</Key><Value>Leica/{dyes[k]}</Value>" if dyes else ""
        channels += (
            f'<ChannelDescription DataType="0" ChannelTag="{tags[k] if tags else 0}" Min="0" Max="1" '
            f'Resolution="{bits or 8 * pixels.itemsize}" NameOfMeasuredQuantity="" Unit="" BitInc="0" '
            f'LUTName="Cyan" IsLUTInverted="0" BytesInc="{k * strides.get("c", 0)}">'
            f"<ChannelProperty>{dye}</ChannelProperty></ChannelDescription>"
        )
    rows = pixels.reshape(*pixels.shape[: axes.index("y") + 1], -1).view("u1")
    data = np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, padding)]).tobytes()
    described = f"<Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions>"
    return (
        name,
        f"<Data><Image><ImageDescription>{described}</ImageDescription></Image></Data>",
        data,
    )


def lif(path, *images):
    elements, blocks = "", b""
    for number, (name, xml, data) in enumerate(images):
        key = f"MemBlock_{number}"
        memory = f'<Memory Size="{len(data)}" MemoryBlockID="{key}"/>'
        elements += f'<Element Name="{name}">{xml}{memory}</Element>'
        blocks += struct.pack("<IIBQBI", 0x70, 0, 0x2A, len(data), 0x2A, len(key))
        blocks += key.encode("utf-16-le") + data
    project = f'<Element Name="project"><Children>{elements}</Children></Element>'
    xml = f'<LMSDataContainerHeader Version="2">{project}</LMSDataContainerHeader>'
    head = struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 0x2A, len(xml))
    path.write_bytes(head + xml.encode("utf-16-le") + blocks)
    return path


def imaris(path, levels, names, **compression):
    """`levels` are (t, c, z, y, x). Voxels are 500 by 500 by 2000 nm, and frames 1.5 s apart."""
    import h5py

    def describe(group, **values):
        for key, value in values.items():
            group.attrs[key] = np.frombuffer(str(value).encode(), "S1")

    frames, _, *extent = levels[0].shape
    with h5py.File(path, "w") as file:
        for number, level in enumerate(levels):
            for t, c in np.ndindex(level.shape[:2]):
                group = file.create_group(
                    f"DataSet/ResolutionLevel {number}/TimePoint {t}/Channel {c}"
                )
                padded = np.pad(
                    level[t, c], [(0, -n % 8) for n in level.shape[2:]], constant_values=7
                )
                group.create_dataset("Data", data=padded, chunks=(8, 8, 8), **compression)
                z, y, x = level.shape[2:]
                describe(group, ImageSizeZ=z, ImageSizeY=y, ImageSizeX=x)
        image = file.create_group("DataSetInfo/Image")
        for axis, (count, step) in enumerate(zip(extent[::-1], (500, 500, 2000), strict=True)):
            describe(image, Unit="nm", **{f"ExtMin{axis}": -40, f"ExtMax{axis}": count * step - 40})
        for c, name in enumerate(names):
            describe(file.create_group(f"DataSetInfo/Channel {c}"), Name=name, Color="1.000 0.5 0")
        times = {f"TimePoint{t + 1}": f"2020-01-01 00:00:{1.5 * t:06.3f}" for t in range(frames)}
        describe(file.create_group("DataSetInfo/TimeInfo"), **times)
    return path


def lsm(path, pixels, names):
    """`pixels` is (position, t, z, c, y, x). Every plane is followed by its thumbnail."""
    positions, frames, slices, channels, height, width = pixels.shape
    info = np.zeros((), np.dtype(tifffile.TIFF.CZ_LSMINFO).newbyteorder("<"))
    sizes = {"X": width, "Y": height, "Z": slices, "Channels": channels, "Time": frames}
    for axis, size in (sizes | {"P": positions, "M": 1}).items():
        info[f"Dimension{axis}"] = size
    info["MagicNumber"], info["StructureSize"], info["ScanType"] = 67127628, info.nbytes, 6
    info["VoxelSizeX"], info["VoxelSizeY"], info["VoxelSizeZ"] = 2e-7, 2e-7, 1e-6
    info["TimeIntervall"] = 2
    tags = [(34412, "B", info.nbytes, info.tobytes(), False)]
    options = {"photometric": "rgb", "planarconfig": "separate", "metadata": None}
    with tifffile.TiffWriter(path) as writer:
        for plane in pixels.reshape(-1, channels, height, width):
            writer.write(plane, extratags=tags, **options)
            writer.write(np.zeros((3, 128, 128), "u1"), subfiletype=1, **options)
    labels = b"".join(struct.pack("<I", len(n) + 1) + n.encode() + b"\0" for n in names)
    start = 24 + 4 * channels
    block = struct.pack("<6I", start + len(labels), channels, channels, 24, start, 0)
    content, before = path.read_bytes(), info.tobytes()
    info["OffsetChannelColors"] = len(content)
    colors = b"\xff\x80\0\0" * channels
    path.write_bytes(content.replace(before, info.tobytes()) + block + colors + labels)
    return path


def micro_manager(folder, pixels):
    """A file for each position. `pixels` is 8-bit (position, t, y, x, samples)."""
    positions, frames, height, width, samples = pixels.shape
    about = {"MicroManagerVersion": "2.0", "Frames": frames, "Positions": positions}
    summary = json.dumps(about).encode().ljust(100)
    depths = struct.pack("<3H", 8, 8, 8) if samples == 3 else b""
    for position, film in enumerate(pixels):
        pages, index, start = b"", b"", 40 + len(summary)
        for t, plane in enumerate(film):
            at = start + len(pages)
            data = at + 162 + len(depths)
            rest = struct.pack("<2I", 1, 1) + b'{"a": 1}'.ljust(15) + b"\0"
            after = data + plane.nbytes
            tags = [(256, 4, 1, width), (257, 4, 1, height)]
            tags += [(258, 3, samples, at + 162 if depths else 8), (259, 3, 1, 1)]
            tags += [(262, 3, 1, 2 if depths else 1), (273, 4, 1, data), (277, 3, 1, samples)]
            tags += [(278, 3, 1, height), (279, 4, 1, plane.nbytes), (282, 5, 1, after)]
            tags += [(283, 5, 1, after), (296, 3, 1, 3), (51123, 2, 16, after + 8)]
            pages += struct.pack("<H", 13) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
            pages += struct.pack("<I", after + len(rest) if t + 1 < frames else 0)
            pages += depths + plane.tobytes() + rest
            index += struct.pack("<5I", 0, 0, t, position, at)
        index = struct.pack("<II", 3453623, frames) + index
        end = start + len(pages)
        marks = (54773648, end, 483765892, end + len(index), 99384722, end + len(index) + 10)
        head = b"II*\0" + struct.pack("<9I", start, *marks, 2355492, len(summary))
        notes = b"".join(struct.pack("<II", mark, 2) + b"{}" for mark in (347834724, 84720485))
        path = folder / f"a_MMStack_Pos{position}.ome.tif"
        path.write_bytes(head + summary + pages + index + notes)
    return sorted(folder.iterdir())


def ome_set(folder, stack, described_in):
    """A file for each slice. The OME-XML is in the first file, in "each", or in a companion."""
    depth, height, width = stack.shape
    links = "".join(
        f'<TiffData FirstZ="{z}" IFD="0"><UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(depth)
    )
    sizes = f'SizeX="{width}" SizeY="{height}" SizeZ="{depth}" SizeC="1" SizeT="1"'
    image = f'<Image><Pixels {sizes} DimensionOrder="XYCZT">{links}</Pixels></Image>'
    for z, plane in enumerate(stack):
        pointer = f'<BinaryOnly MetadataFile="{described_in}"/>'
        body = image if described_in in ("each", f"z{z}.ome.tif") else pointer
        xml = f'<?xml version="1.0"?><OME UUID="urn:uuid:{z}">{body}</OME>'
        tifffile.imwrite(folder / f"z{z}.ome.tif", plane, description=xml, metadata=None)
    if described_in.endswith(".ome"):
        (folder / described_in).write_text(f'<OME UUID="urn:uuid:0">{image}</OME>')
    return sorted(folder.iterdir())


def plate(path, fields):
    """`fields` maps paths such as "A/1/0" to (y, x) arrays."""
    import zarr

    root = zarr.create_group(path, zarr_format=2)
    wells = list(dict.fromkeys(field.rpartition("/")[0] for field in fields))
    root.attrs["plate"] = {"wells": [{"path": well} for well in wells]}
    axes = [{"name": axis, "type": "space"} for axis in "yx"]
    for well in wells:
        names = [field.rpartition("/")[2] for field in fields if field.startswith(f"{well}/")]
        root.create_group(well).attrs["well"] = {"images": [{"path": name} for name in names]}
    for field, pixels in fields.items():
        group = root.create_group(field)
        group.create_array("0", data=pixels)
        group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [{"path": "0"}]}]
    return path


def expected(data):
    """What independent readers gave for the real samples, by path."""
    return json.loads((data / "microscopes/expected.json").read_text())
