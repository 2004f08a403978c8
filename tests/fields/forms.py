"""One volume in every form that we read, written by other libraries wherever there is one."""

import json
import zlib
from itertools import groupby

import h5py
import hdf5plugin
import mrcfile
import nibabel
import nrrd
import numpy as np
import SimpleITK
import tifffile
import zarr
from PIL import Image
from scipy.io import savemat
from vtkmodules import vtkCommonDataModel, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

import evoxels_nn as enn

SPACING = (2.0, 0.5, 0.25)
VOLUME = enn.synthetic.gaussian_field((12, 10, 11), 0.6, 1.0)["image"]


def tiff(array=VOLUME, **options):
    return "v.tif", lambda path: tifffile.imwrite(path, array, **options)


def page_by_page(path, pages=VOLUME, **options):
    for page in pages:
        tifffile.imwrite(path, page, append=True, **options)


def with_pillow(mode, **options):
    def write(path):
        first, *rest = (
            Image.fromarray(p * (255 if mode == "1" else 1)).convert(mode) for p in VOLUME
        )
        first.save(path, save_all=True, append_images=rest, **options)

    return "v.tiff", write


def slices(suffix, mode="L"):
    def write(folder):
        folder.mkdir()
        for number, page in enumerate(VOLUME, 1):
            name = f"s{number}{suffix.upper() if number % 2 else suffix}"
            Image.fromarray(page).convert(mode).save(folder / name)
        Image.new("RGB", (3, 3)).save(folder / "preview.png")
        for stray in ("notes.txt", "Thumbs.db", f"._s1{suffix}"):
            (folder / stray).write_text("not a slice")

    return "stack [1]", write


def hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets or {"scan/labels": VOLUME, "scan/note": [1, 2]})


def dream3d(version):
    def write(path):
        with h5py.File(path, "w") as file:
            group = file.create_group("DataContainers/Box" if version == 7 else "DataStructure/Box")
            group["CellData/Phases"] = VOLUME[..., None].astype("i4")
            group["Ensemble/Structures"] = np.zeros((2, 1))
            if version == 7:
                group["_SIMPL_GEOMETRY/SPACING"] = [0.25, 0.5, 2.0]
            else:
                group.attrs["_SPACING"] = [0.25, 0.5, 2.0]

    return "v.dream3d", write


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["volume"], file["voxel"] = VOLUME.T, [[0.5]]


UNCALIBRATED = {
    "plain": tiff(),
    "imagej": tiff(imagej=True, metadata={"axes": "ZYX"}),
    "imagej-unnamed-axes": tiff(imagej=True),
    "ome": tiff(ome=True, metadata={"axes": "ZYX"}),
    "ome-unnamed-axes": tiff(ome=True),
    "bigtiff": tiff(bigtiff=True),
    "big-endian": tiff(VOLUME.astype("u2"), byteorder=">"),
    **{name: tiff(compression=name) for name in ("lzw", "packbits", "zlib")},
    "tiled": tiff(tile=(16, 16)),
    "1-bit": tiff(VOLUME.astype(bool)),
    "palette": tiff(photometric="palette", colormap=np.arange(768, dtype="u2").reshape(3, 256)),
    "grey-as-rgb": tiff(np.stack([VOLUME] * 3, -1), photometric="rgb"),
    "page-by-page": ("v.TIF", page_by_page),
    "page-by-page-bare": ("v.tif", lambda path: page_by_page(path, metadata=None)),
    "pillow-lzw": with_pillow("L", compression="tiff_lzw"),
    "pillow-1-bit": with_pillow("1"),
    "tiff-slices": slices(".tif"),
    "png-slices": slices(".png"),
    "png-rgba-slices": slices(".png", "RGBA"),
    "png-palette-slices": slices(".png", "P"),
    "hdf5": ("v.h5", hdf5),
    "dream3d-7": dream3d(7),
    "dream3d-8": dream3d(8),
    "npy": ("v.npy", lambda path: np.save(path, np.asfortranarray(VOLUME.astype(">f4")))),
    "npz": ("v.npz", lambda path: np.savez_compressed(path, VOLUME)),
    "mat": ("v.mat", lambda path: savemat(path, {"volume": VOLUME > 0, "voxel": 0.5, "by": "x"})),
    "mat-7.3": ("v.mat", matlab_73),
    "raw": ("v.raw", lambda path: VOLUME.astype(">u2").tofile(path)),
}


def in_chunks(path, **options):
    for start in (0, 5, 10):
        tifffile.imwrite(path, VOLUME[start : start + 5], append=True, **options)


def linked(path):
    hdf5(path.with_name("detector.h5"), values=VOLUME)
    hdf5(path, data=h5py.ExternalLink("detector.h5", "/values"))


def virtual(path):
    layout = h5py.VirtualLayout(VOLUME.shape, VOLUME.dtype)
    for number, start in enumerate((0, 6)):
        hdf5(path.with_name(f"part{number}.h5"), values=VOLUME[start : start + 6])
        layout[start : start + 6] = h5py.VirtualSource(f"part{number}.h5", "values", (6, 10, 11))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout)


def filtered(plugin):
    def write(path):
        with h5py.File(path, "w") as file:
            file.create_dataset("data", data=VOLUME, **plugin)

    return "v.h5", write


def plain_zarr(path):
    zarr.create_array(path, data=VOLUME, chunks=(5, 10, 11))


UNCALIBRATED |= {
    "chunks": ("v.tif", in_chunks),
    "chunks-compressed": ("v.tif", lambda path: in_chunks(path, compression="zlib")),
    "bmp-slices": slices(".bmp"),
    "bmp-rgb-slices": slices(".bmp", "RGB"),
    "external-link": ("v.h5", linked),
    "virtual": ("v.nxs", virtual),
    "blosc": filtered(hdf5plugin.Blosc()),
    "bitshuffle": filtered(hdf5plugin.Bitshuffle()),
    "zarr": ("v.zarr", plain_zarr),
}


def itk(name, compress=False):
    def write(path):
        image = SimpleITK.GetImageFromArray(VOLUME.astype("u2"))
        image.SetSpacing(SPACING[::-1])
        SimpleITK.WriteImage(image, path, compress)

    return name, write


def pynrrd(encoding):
    header = {"encoding": encoding, "spacings": SPACING[::-1]}
    return "v.nrrd", lambda path: nrrd.write(str(path), VOLUME.astype(">i2").T, header)


def with_nibabel(name, kind=nibabel.Nifti1Image):
    affine = np.diag([-0.25, 0.5, 2.0, 1])
    return name, lambda path: nibabel.save(kind(VOLUME.T, affine), path)


def mrc(name, **options):
    def write(path):
        with mrcfile.new(path, VOLUME.astype("i1"), **options) as file:
            file.voxel_size = SPACING[::-1]

    return name, write


def vtk_image(on_cells):
    image = vtkCommonDataModel.vtkImageData()
    image.SetDimensions([n + on_cells for n in VOLUME.shape[::-1]])
    image.SetSpacing(SPACING[::-1])
    values = numpy_to_vtk(VOLUME.ravel().astype("u1" if on_cells else "i2"), deep=True)
    values.SetName("grain ids")
    values.GetRange(-1)  # VTK then describes the array in the file
    (image.GetCellData() if on_cells else image.GetPointData()).SetScalars(values)
    return image


def with_vtk(name, on_cells, *settings):
    def write(path):
        is_xml = path.suffix == ".vti"
        writer = vtkIOXML.vtkXMLImageDataWriter() if is_xml else vtkIOLegacy.vtkDataSetWriter()
        writer.SetFileName(str(path))
        writer.SetInputData(vtk_image(on_cells))
        for setting in settings:
            method, *arguments = setting.split()
            getattr(writer, method)(*map(int, arguments))
        assert writer.Write()

    return name, write


def run_lengths(data):
    coded = b""
    for value, run in groupby(data):
        count = len(list(run))
        coded += bytes([129, value] if count == 1 else [count, value])
    return coded


def amira(coding):
    """No well-kept library writes these."""
    kind, name, values = {
        "raw": ("BINARY", "ushort", VOLUME.astype(">u2").tobytes()),
        "HxZip": ("BINARY-LITTLE-ENDIAN", "float", zlib.compress(VOLUME.astype("<f4").tobytes())),
        "HxByteRLE": ("BINARY-LITTLE-ENDIAN", "byte", run_lengths(VOLUME.tobytes())),
        "text": ("3D ASCII", "byte", " \n".join(map(str, VOLUME.ravel())).encode()),
    }[coding]
    size = f"({coding},{len(values)})" if coding.startswith("Hx") else ""
    header = (
        f"# AmiraMesh {kind} 2.1\n\ndefine Lattice 11 10 12\n\nParameters {{\n"
        '    Units {\n        Coordinates "µm"\n    }\n'
        '    BoundingBox 0 2.5 1 5.5 -2 20,\n    CoordType "uniform"\n}\n\n'
        f"Lattice {{ {name} Labels }} @1{size}\n\n# Data section follows\n@1\n"
    )
    return "v.am", lambda path: path.write_bytes(header.encode() + values + b"\n")


def ome_zarr(version):
    def write(path):
        axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
        axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
        group, levels = zarr.open_group(path, mode="w", zarr_format=version), []
        for name, step in (("s0", 1), ("s1", 2)):
            values = VOLUME[None, None, ::step, ::step, ::step]
            group.create_array(name, data=values, chunks=(1, 1, 5, 10, 11))
            scale = {"type": "scale", "scale": [1, 1, *(step * h for h in SPACING)]}
            levels.append({"path": name, "coordinateTransformations": [scale]})
        scales = {"multiscales": [{"axes": axes, "datasets": levels}]}
        group.attrs.update(scales if version == 2 else {"ome": {"version": "0.5", **scales}})

    return "v.ome.zarr", write


OME_SIZES = {f"PhysicalSize{axis}": h for axis, h in zip("ZYX", SPACING, strict=True)}


def ome_in_files(opened):
    """Three files of four planes, and their description in a companion."""

    def write(path):
        folder = path if opened == "folder" else path.parent
        folder.mkdir(exist_ok=True)
        start = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">'
        sizes, parts = " ".join(f'{key}="{h}"' for key, h in OME_SIZES.items()), ""
        for number, name in enumerate(("c1.ome.tif", "c3.ome.tif", "c2.ome.tif")):
            stub = start.format(number) + '<BinaryOnly MetadataFile="v.companion.ome"/></OME>'
            planes = VOLUME[4 * number : 4 * number + 4]
            options = {"metadata": None, "photometric": "minisblack"}
            tifffile.imwrite(folder / name, planes, description=stub, **options)
            parts += f'<TiffData FirstZ="{4 * number}" IFD="0" PlaneCount="4">'
            parts += f'<UUID FileName="{name}">urn:uuid:{number}</UUID></TiffData>'
        (folder / "v.companion.ome").write_text(
            f'{start.format(9)}<Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="uint8" '
            f'SizeX="11" SizeY="10" SizeZ="12" SizeC="1" SizeT="1" {sizes}>{parts}'
            "</Pixels></Image></OME>"
        )

    return opened, write


def nexus(path):
    with h5py.File(path, "w") as file:
        file["entry/instrument/dark"] = np.zeros((4, 4))
        data = file.create_group("entry/volume")
        file.attrs["default"], file["entry"].attrs["default"] = "entry", "volume"
        data.attrs.update(NX_class="NXdata", signal="labels", axes=["z", "y", "x"])
        data["labels"] = VOLUME
        for name, n, h in zip("zyx", VOLUME.shape, SPACING, strict=True):
            data[name] = np.arange(n) * h * (1000 if name == "z" else 1)
            data[name].attrs["units"] = "nm" if name == "z" else "um"


def ilastik(path):
    tags = [{"key": key, "resolution": h} for key, h in zip("tzyxc", (0, *SPACING, 0), strict=True)]
    with h5py.File(path, "w") as file:
        file["exported_data"] = VOLUME[None, ..., None]
        file["exported_data"].attrs["axistags"] = json.dumps({"axes": tags})


def calibrated_slices(folder):
    folder.mkdir()
    for number, page in enumerate(VOLUME):
        header = {"spacing": 2.0, "unit": "um"}
        name = folder / f"s{number}.tif"
        tifffile.imwrite(name, page, imagej=True, resolution=(4, 2), metadata=header)


def ours(name):
    return name, enn.VoxelFields(VOLUME, SPACING, unit="um").save


SAMPLE = {"labels": VOLUME, "voxel_size": SPACING, "unit": "um", "axes": "zyx", "by": "x"}
CALIBRATED = {
    "imagej-calibrated": tiff(
        imagej=True, resolution=(4, 2), metadata={"axes": "ZYX", "spacing": 2}
    ),
    "ome-calibrated": tiff(ome=True, metadata={"axes": "ZYX", **OME_SIZES}),
    "tifffile-calibrated": tiff(resolution=(4, 2), metadata={"spacing": 2, "unit": "um"}),
    "amira-tiff": tiff(metadata=None, description="BoundingBox 0 2.5 1 5.5 -2 20"),
    "calibrated-slices": ("stack", calibrated_slices),
    **{
        f"ome-by-{name}": ome_in_files(name) for name in ("v.companion.ome", "c3.ome.tif", "folder")
    },
    **{
        f"itk-{name}": itk(name)
        for name in ("v.mha", "v.mhd", "v.nrrd", "v.nhdr", "v.nii", "v.vtk")
    },
    **{f"itk-packed-{name}": itk(name, True) for name in ("v.mha", "v.mhd", "v.nrrd", "v.nii.gz")},
    "itk-mrc": itk("v.mrc"),
    **{f"pynrrd-{encoding}": pynrrd(encoding) for encoding in ("raw", "gzip", "bzip2", "ascii")},
    "nibabel": with_nibabel("v.nii.gz"),
    "nibabel-2": with_nibabel("v.nii", nibabel.Nifti2Image),
    "nibabel-pair": with_nibabel("v.hdr", nibabel.Nifti1Pair),
    "mrc": mrc("v.mrc"),
    "mrc-gzip": mrc("v.map.gz", compression="gzip"),
    "vti": with_vtk("v.vti", True),
    "vti-points": with_vtk("v.vti", False, "SetHeaderTypeToUInt64", "SetBlockSize 512"),
    "vti-raw": with_vtk("v.vti", True, "EncodeAppendedDataOff", "SetCompressorTypeToNone"),
    "vti-raw-lz4": with_vtk("v.vti", True, "EncodeAppendedDataOff", "SetCompressorTypeToLZ4"),
    "vti-base64": with_vtk("v.vti", False, "SetCompressorTypeToNone", "SetByteOrderToBigEndian"),
    "vti-inline-lzma": with_vtk("v.vti", False, "SetDataModeToBinary", "SetCompressorTypeToLZMA"),
    "vti-inline": with_vtk("v.vti", True, "SetDataModeToBinary", "SetCompressorTypeToNone"),
    "vti-text": with_vtk("v.vti", True, "SetDataModeToAscii"),
    "vti-pieces": with_vtk("v.vti", True, "SetNumberOfPieces 3"),
    "vtk-text-cells": with_vtk("v.vtk", True),
    "vtk-text-points": with_vtk("v.vtk", False),
    "vtk-cells": with_vtk("v.vtk", True, "SetFileTypeToBinary"),
    "vtk-points": with_vtk("v.vtk", False, "SetFileTypeToBinary"),
    **{f"amira-{coding}": amira(coding) for coding in ("raw", "HxZip", "HxByteRLE", "text")},
    "ome-zarr-0.4": ome_zarr(2),
    "ome-zarr-0.5": ome_zarr(3),
    "nexus": ("v.nxs", nexus),
    "ilastik": ("v.h5", ilastik),
    "npz-calibrated": ("v.npz", lambda path: np.savez(path, **SAMPLE)),
    "mat-struct": ("v.mat", lambda path: savemat(path, {"scan": SAMPLE}, do_compression=True)),
    **{f"our{end}": ours(f"v{end}") for end in (".h5", ".npz", ".tif", ".vti", ".vtk", ".zarr")},
    "our.pvd": ours("v.pvd"),
    **{name: UNCALIBRATED.pop(name) for name in ("dream3d-7", "dream3d-8")},
}
FORMS = UNCALIBRATED | CALIBRATED


def saved(form, folder):
    """The path, and the options that it needs."""
    name, write = FORMS[form]
    write(folder / name)
    options = {"raw": {"shape": VOLUME.shape, "dtype": ">u2"}, "our.pvd": {"frame": 0}}
    return folder / name, options.get(form, {})
