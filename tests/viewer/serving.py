"""A viewer's server in a thread of the test, and a client for it."""

import http.client
import io
import json
import threading
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
from PIL import Image

from tilegraph.viewer.catalogue import open_catalogue
from tilegraph.viewer.server import Server

RELEASE = Path(__file__).parents[1] / "compatibility/0.1.0"
SEGMENTED, IHC = RELEASE / "segmented", RELEASE / "inputs/ihc.png"
AS_STORED = "0:0:255:FF0000,1:0:255:00FF00,2:0:255:0000FF"


class Served:
    def __init__(self, path, image=None, **keywords):
        self.server = Server(open_catalogue(str(path), image and str(image), **keywords))
        self.url = self.server.url
        self._thread = threading.Thread(target=self.server.serve)
        self._thread.start()

    def stop(self):
        self.server.stop()
        self._thread.join()

    def request(self, path, method="GET", **headers):
        """The response to any path, with its `body` read."""
        connection = http.client.HTTPConnection("127.0.0.1", self.server.port)
        try:
            connection.request(method, path, headers=headers)
            response = connection.getresponse()
            response.body = response.read()
            return response
        finally:
            connection.close()

    def get(self, name, **query):
        return self.request(f"/{self.server.token}/{name}?{urlencode(query)}")

    def ask(self, name, **query):
        response = self.get(name, **query)
        assert response.status == 200, response.body
        return json.loads(response.body)

    def tile(self, layer=0, level=0, row=0, column=0, **style):
        """As (y, x, rgba)."""
        response = self.get("tile", layer=layer, level=level, row=row, column=column, **style)
        assert response.status == 200, response.body
        return np.asarray(Image.open(io.BytesIO(response.body)).convert("RGBA"))
