"""The paper's two stages for recordings, on any array.

The networks see only the cues of ``sfd_keras.cues``: how well each time-frequency bin matches each
of P proposed places. Start reading at ``model.py``. In the shapes here, B counts the takes, W the
windows of a take, N the windows of a batch, F the frequencies and T the frames of a window.
"""
