"""Files in and out: readers for other labs' formats, the XDF recorder, and the result tables."""

from rtemg.files.reading import read
from rtemg.files.recorder import Recorder
from rtemg.files.recording import Recording
from rtemg.files.tables import ResultWriter, refuse_existing

__all__ = ["Recorder", "Recording", "ResultWriter", "read", "refuse_existing"]
