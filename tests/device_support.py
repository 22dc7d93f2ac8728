"""A pty stands in for a device, behind a link like those in /dev/serial/by-id."""

import os


class Device:
    def __init__(self, path):
        self.path, self.end = path, None

    def plug(self):
        import tty  # which Windows lacks

        self.end, port = os.openpty()
        tty.setraw(port)
        self.path.symlink_to(os.ttyname(port))
        os.close(port)

    def unplug(self):
        if self.end is not None:
            self.path.unlink()
            os.close(self.end)
            self.end = None

    def print(self, text):
        os.write(self.end, text if isinstance(text, bytes) else text.encode())
