"""`convert`: the image as it is, for the workflow to write in another format."""

from tilegraph.engine.sizing import Needs
from tilegraph.io.image import Image, Meta
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context


class ConvertParams(Params):
    pass


def convert(context: Context, params: ConvertParams) -> Image:
    return context.image


def needs(meta: Meta, params: ConvertParams) -> Needs:
    pixel = meta.channels * meta.dtype.itemsize
    return Needs(memory=4 * pixel, output=pixel)


STEP = Step(ConvertParams, convert, needs, kind="copy")
