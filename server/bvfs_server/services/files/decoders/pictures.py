"""Pictures as any browser shows them: upright, in sRGB, with 8 bits, and of a modest size."""

import io
import math
from contextlib import suppress
from typing import cast

from PIL import AvifImagePlugin, Image, ImageCms, ImageOps, UnidentifiedImageError

from bvfs_server.services.files.decoders import Undecodable

# Pillow knows many more, and hands some to other programs.
_FORMATS = ("JPEG", "PNG", "GIF", "WEBP", "AVIF", "TIFF", "BMP", "ICO")
_ANIMATED = ("PNG", "GIF", "WEBP", "AVIF")
_DECODED_PIXELS = 80_000_000  # A JPEG may have more, since it is shrunk as it is read.
_SHOWN_PIXELS = 4_000_000
_LONGEST_SIDE = 16_000  # WebP holds little more.
THUMBNAIL_SIDE = 96
_TOO_LARGE = "It has too many pixels to show"

Image.MAX_IMAGE_PIXELS = 125_000_000  # It refuses twice as many.
AvifImagePlugin.DEFAULT_MAX_THREADS = 1  # One for each core would use up the address space.


def picture(data: bytes) -> tuple[int, int, int, str, bytes]:
    """Its width, height and pages, a type, and bytes. An animation has none: send the file."""
    image = _opened(data)
    width, height = image.size
    if image.format in _ANIMATED and getattr(image, "is_animated", False):
        _require_few(image)
        return width, height, 1, f"image/{image.format.lower()}", b""
    pages = getattr(image, "n_frames", 1) if image.format == "TIFF" else 1
    scale = min(1, scale_for(width, height, _SHOWN_PIXELS))
    is_drawn = image.format in ("PNG", "GIF", "BMP", "ICO") and scale == 1
    shown = _plain(image, scale)
    if (shown.width > shown.height) != (width > height):
        width, height = height, width
    return width, height, pages, "image/webp", encoded(shown, lossless=is_drawn)


def thumbnail(data: bytes) -> bytes:
    image = _opened(data)
    return squared(_plain(image, min(1, 2 * THUMBNAIL_SIDE / min(image.size))))


def scale_for(width: float, height: float, pixels: int) -> float:
    return min(math.sqrt(pixels / (width * height)), _LONGEST_SIDE / max(width, height))


def squared(image: Image.Image, down: float = 0.5) -> bytes:
    """On white, since it covers an icon."""
    size = THUMBNAIL_SIDE, THUMBNAIL_SIDE
    square = ImageOps.fit(image, size, centering=(0.5, down)).convert("RGBA")
    return encoded(Image.alpha_composite(Image.new("RGBA", size, "white"), square))


def encoded(image: Image.Image, *, lossless: bool = False) -> bytes:
    quality = 20 if lossless else 85  # Without loss, it only sets the effort.
    image.save(file := io.BytesIO(), "WEBP", lossless=lossless, quality=quality, method=1)
    return file.getvalue()


def _opened(data: bytes) -> Image.Image:
    try:
        return Image.open(io.BytesIO(data), formats=_FORMATS)
    except Image.DecompressionBombError:
        raise Undecodable(_TOO_LARGE) from None
    except UnidentifiedImageError:
        if data[4:8] == b"ftyp" and b"hei" in data[8:32]:
            raise Undecodable("This server cannot read pictures in the HEIC format") from None
        raise


def _require_few(image: Image.Image) -> None:
    if image.width * image.height > _DECODED_PIXELS:
        raise Undecodable(_TOO_LARGE)


def _plain(image: Image.Image, scale: float) -> Image.Image:
    wanted = max(1, round(image.width * scale)), max(1, round(image.height * scale))
    image.draft(None, wanted)
    _require_few(image)
    profile, was_wide = image.info.get("icc_profile"), image.width > image.height
    image.load()
    with suppress(Exception):  # A picture whose notes are damaged is still worth seeing.
        ImageOps.exif_transpose(image, in_place=True)
    if image.mode.startswith(("I", "F")):
        image = _with_8_bits(image)
    if image.has_transparency_data or image.mode in ("P", "1"):
        mode = "RGBA" if image.has_transparency_data else "RGB" if image.mode == "P" else "L"
        image = image if image.mode == mode else image.convert(mode)
    is_turned = (image.width > image.height) != was_wide
    image = image.resize(wanted[::-1] if is_turned else wanted, reducing_gap=2)
    mode = "RGBA" if image.mode == "RGBA" else "RGB"
    if profile:
        with suppress(ImageCms.PyCMSError):
            srgb = ImageCms.createProfile("sRGB")
            converted = ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode=mode)
            image = converted or image
    return image.convert(mode)


def _with_8_bits(image: Image.Image) -> Image.Image:
    """Instruments fill only a part of the range, which would look black."""
    values = image.convert("F")
    low, high = cast(tuple[float, float], values.getextrema())
    if image.mode.startswith("I;16") and high >= 2**14:
        low, high = 0, 2**16 - 1
    step = 255 / (high - low or 1)
    return values.point(lambda value: value * step - low * step).convert("L")
