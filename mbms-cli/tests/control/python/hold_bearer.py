"""Sets up a bearer on an example configuration, with python-diameter's own node.

It says the bearer's address on standard output, and holds the bearer until it gets SIGTERM.
"""

import signal

from links import NodeLink
from server import Server
from wire import avp, flow, rohc

if __name__ == "__main__":
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    server = Server(NodeLink("as.example.org", "bmsc.example.org", 3868))
    try:
        bearer = server.activate(rohc(flow(5000)), avp("ROHC-Max-CID", 15))
        assert bearer["Userplane-Protocol-Result"]["ROHC-Result"] == 1
        print(f"bearer {bearer['BMSC-Address'][1]}:{bearer['BMSC-Port']}", flush=True)
        signal.sigwait([signal.SIGTERM])
        assert server.stop(bearer) == 1
    finally:
        server.link.close()
