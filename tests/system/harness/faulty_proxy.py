"""An HTTP proxy that stands in front of a real surrogate, and misbehaves as a test tells it to."""
import collections
import http.client
import http.server
import socket
import struct
import sys
import threading


class Exchange(http.server.BaseHTTPRequestHandler):
    """One request. `call` is "get", "get_many", or the last word of the path."""
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        words = self.path.split("/")
        self.call = words[-1] if words[2] != "blobs" else "get" if self.command == "GET" else "get_many"
        self.from_pump = self.headers.get("Stagefs-Auth", "")[32:34] == "01"
        proxy = self.server.proxy
        with proxy.lock:
            proxy.calls[self.call] += 1
        try:
            proxy.faults.get(self.call, Exchange.pass_on)(self)
        except (OSError, http.client.HTTPException):
            self.hang_up()

    do_POST = do_GET

    def log_message(self, *_):
        pass

    def forward(self):
        """The real surrogate's status and body."""
        upstream = http.client.HTTPConnection("127.0.0.1", self.server.proxy.target, timeout=30)
        try:
            upstream.request(self.command, self.path, self.body, dict(self.headers))
            reply = upstream.getresponse()
            return reply.status, reply.read()
        finally:
            upstream.close()

    def answer(self, status, body, headers="", length=None):
        length = len(body) if length is None else length
        self.wfile.write(f"HTTP/1.1 {status} X\r\nContent-Length: {length}\r\n{headers}\r\n".encode() + body)

    def pass_on(self):
        self.answer(*self.forward())

    def hang_up(self):
        self.close_connection = True

    def pour(self, start, piece, pause=0.0):
        """Sends `piece` again and again, until the other side hangs up."""
        self.hang_up()
        self.wfile.write(start)
        while not self.server.proxy.closing.wait(pause):
            self.wfile.write(piece)

    def fall_silent(self):
        self.hang_up()
        self.server.proxy.closing.wait()


def each_blob(change):
    """Returns faults that pass each blob of a get or get_many reply through `change`."""
    def get(exchange):
        status, body = exchange.forward()
        exchange.answer(status, change(body) if status == 200 else body)

    def get_many(exchange):
        status, body = exchange.forward()
        records = b""
        while status == 200 and body:
            size, = struct.unpack_from(">I", body)
            blob, body = change(body[4:4 + size]) if size else b"", body[4 + size:]
            records += struct.pack(">I", len(blob)) + blob
        exchange.answer(status, records or body)

    return {"get": get, "get_many": get_many}


def on_gets(fault):
    return {"get": fault, "get_many": fault}


def note_uploads(proxy):
    """Returns the bytes uploaded from now on, by whether the pump sent them."""
    uploads = {True: 0, False: 0}

    def note(exchange):
        with proxy.lock:
            uploads[exchange.from_pump] += len(exchange.body)
        exchange.pass_on()

    proxy.faults["stage"] = note
    return uploads


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 64

    def handle_error(self, request, address):
        if not isinstance(sys.exc_info()[1], OSError):
            super().handle_error(request, address)


class FaultyProxy:
    """`faults` maps the name of a call to a function that handles its Exchange. Others are forwarded."""

    def __init__(self, world, surrogate):
        self.target, self.faults, self.calls = surrogate.port, {}, collections.Counter()
        self.lock, self.closing = threading.Lock(), threading.Event()
        self.server = Server(("127.0.0.1", 0), Exchange)
        self.server.proxy = self
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, args=(0.02,), daemon=True).start()
        world.cleanups.callback(self.close)

    @property
    def gets(self):
        return self.calls["get"] + self.calls["get_many"]

    def close(self):
        self.closing.set()
        self.server.shutdown()
        self.server.socket.shutdown(socket.SHUT_RDWR)
        self.server.server_close()
