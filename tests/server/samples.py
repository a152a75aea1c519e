"""Files to preview."""

import io
import struct
import wave
import zlib

import pypdfium2
from PIL import Image

from tests.documents import pdf

RED, BLUE = (255, 0, 0), (0, 0, 255)


def halves(size=(64, 32)):
    """Red on the left, and blue on the right."""
    image = Image.new("RGB", size, BLUE)
    image.paste(RED, (0, 0, size[0] // 2, size[1]))
    return image


def saved(image, kind, **options):
    image.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def png_that_claims(width, height):
    data = bytearray(saved(Image.new("L", (1, 1)), "PNG"))
    data[16:24] = struct.pack(">II", width, height)
    data[29:33] = zlib.crc32(data[12:29]).to_bytes(4)
    return bytes(data)


def pdf_of(*pages):
    whole = pypdfium2.PdfDocument.new()
    for text in pages:
        whole.import_pages(pypdfium2.PdfDocument(pdf(text)))
    whole.save(file := io.BytesIO())
    return file.getvalue()


def locked_pdf():
    lock = b"/Encrypt<</Filter/Standard/V 1/R 2/P -4/O(%s)/U(%s)>>" % (b"o" * 32, b"u" * 32)
    return pdf("secret").replace(b"/Root", lock + b"/ID[(a)(a)]/Root")


def silence(seconds):
    with wave.open(file := io.BytesIO(), "wb") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(16_000 * seconds))
    return file.getvalue()


def red_film(page):
    """The browser records it, since no library here makes films."""
    script = """async () => {
        const canvas = document.createElement("canvas"), pen = canvas.getContext("2d");
        const recorder = new MediaRecorder(canvas.captureStream(), {mimeType: "video/webm"});
        const parts = [];
        recorder.ondataavailable = ({data}) => data.size && parts.push(data);
        recorder.start(50);
        pen.fillStyle = "red";
        while (parts.length < 4) {
            pen.fillRect(0, 0, 300, 150);
            await new Promise((done) => setTimeout(done, 30));
        }
        await new Promise((done) => { recorder.onstop = done; recorder.stop(); });
        return [...new Uint8Array(await new Blob(parts).arrayBuffer())];
    }"""
    return bytes(page.evaluate(script))
