"""moto's S3 server, with each TLS handshake in the thread of its own connection.

As it comes, it shakes hands while accepting. A host that is cut off just then stops it for all.
"""

import ssl
from functools import partialmethod

from moto.server import main

if __name__ == "__main__":
    wrap = partialmethod(ssl.SSLContext.wrap_socket, do_handshake_on_connect=False)
    ssl.SSLContext.wrap_socket = wrap
    main()
