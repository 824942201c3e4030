"""The errors that users are meant to see: each carries one message that names the cause."""


class FmafmError(Exception):
    """Base of every error that fmafm raises on purpose."""


class InputError(FmafmError, ValueError):
    """A file, option or setting is wrong. The command line exits with status 2."""


class MeasurementError(FmafmError):
    """A measurement or check failed. The command line exits with status 1."""


class DeviceError(MeasurementError):
    """A device or tool cannot be reached, or is not what it should be."""


class BuildError(InputError):
    """A mistake in a block's declaration or statements, or an image that does not fit."""
