"""The window of `rtemg review`.

`worker` takes the recording through the engine in a process of its own, and leaves the waves in `signals`.
`results` holds what is known so far, `cursor` where the user is, and `editing` what they have changed. None
of these imports Qt, so the worker can start while Qt loads.
"""
