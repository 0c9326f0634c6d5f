"""An Iceberg REST catalog and an Azure container, as far as a reader needs them, on loopback."""

import contextlib
import http.server
import json
import pathlib
import threading
import urllib.parse
from collections.abc import Iterator

from pyiceberg.catalog import Catalog
from pyiceberg.exceptions import NoSuchTableError

TOKEN, CREDENTIAL, SIGNATURE = "t0ken", "reader:pa55", "sig=s1gned"
MODIFIED = "Mon, 01 Jan 2024 00:00:00 GMT"


class Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *_: object) -> None:
        pass

    def target(self) -> tuple[list[str], dict[str, str]]:
        url = urllib.parse.urlsplit(self.path)
        steps = [urllib.parse.unquote(step) for step in url.path.split("/")[1:]]
        return steps, dict(urllib.parse.parse_qsl(url.query))

    def reply(self, status: int, body: object, headers: dict[str, str] | None = None) -> None:
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content-Length": str(len(data)), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(data)


@contextlib.contextmanager
def serving(handler: type[Handler]) -> Iterator[str]:
    class Listener(http.server.ThreadingHTTPServer):
        request_queue_size = 128

    with Listener(("127.0.0.1", 0), handler) as listener:
        threading.Thread(target=listener.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{listener.server_port}"
        finally:
            listener.shutdown()


def rest_catalog(catalog: Catalog, lent: dict[str, str]) -> contextlib.AbstractContextManager[str]:
    """Serves `catalog` as the warehouse `main`, one name to a page, and lends `lent` with each table."""

    class Rest(Handler):
        def do_POST(self) -> None:
            form = dict(urllib.parse.parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
            if f"{form['client_id']}:{form['client_secret']}" == CREDENTIAL:
                return self.reply(200, {"access_token": TOKEN, "token_type": "bearer"})
            self.reply(401, {"error": "invalid_client"})

        def do_GET(self) -> None:
            steps, query = self.target()

            def page(key: str, items: list[object]) -> None:
                at = int(query.get("pageToken", 0))
                token = str(at + 1) if at + 1 < len(items) else None
                self.reply(200, {key: items[at : at + 1], "next-page-token": token})

            match steps:
                case _ if self.headers["Authorization"] != f"Bearer {TOKEN}":
                    self.reply(401, {"error": {"message": "Not authorized", "code": 401}})
                case ["v1", "config"] if query.get("warehouse") == "main":
                    self.reply(200, {"defaults": {}, "overrides": {"prefix": "w"}})
                case ["v1", "w", "namespaces"]:
                    parent = tuple(query["parent"].split("\x1f")) if "parent" in query else ()
                    page("namespaces", list(catalog.list_namespaces(parent)))
                case ["v1", "w", "namespaces", namespace, "tables"]:
                    names = catalog.list_tables(tuple(namespace.split("\x1f")))
                    page("identifiers", [{"namespace": name[:-1], "name": name[-1]} for name in names])
                case ["v1", "w", "namespaces", namespace, "tables", name]:
                    try:
                        table = catalog.load_table((*namespace.split("\x1f"), name))
                    except NoSuchTableError:
                        return self.reply(404, {})
                    self.reply(
                        200, {"metadata": json.loads(table.metadata.model_dump_json()), "config": lent}
                    )
                case _:
                    self.reply(404, {})

    return serving(Rest)


def azure_container(folder: pathlib.Path) -> contextlib.AbstractContextManager[str]:
    """Serves `folder` as any container of any account, to those who have `SIGNATURE`."""

    class Azure(Handler):
        def do_GET(self) -> None:
            steps, query = self.target()
            if SIGNATURE not in self.path:
                return self.reply(403, b"")
            if query.get("comp") == "list":
                files = {
                    str(own.relative_to(folder)): own.stat() for own in folder.rglob("*") if own.is_file()
                }
                blobs = "".join(
                    f"<Blob><Name>{name}</Name><Properties><Last-Modified>{MODIFIED}</Last-Modified>"
                    f"<Etag>1</Etag><Content-Length>{file.st_size}</Content-Length>"
                    "<Content-Type>binary</Content-Type></Properties></Blob>"
                    for name, file in sorted(files.items())
                    if name.startswith(query.get("prefix", ""))
                )
                return self.reply(
                    200, f"<EnumerationResults><Blobs>{blobs}</Blobs></EnumerationResults>".encode()
                )
            data, headers = folder.joinpath(*steps[2:]).read_bytes(), {"ETag": "1", "Last-Modified": MODIFIED}
            if not self.headers["Range"]:
                return self.reply(200, data, headers)
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            self.reply(
                206, data[first : last + 1], headers | {"Content-Range": f"bytes {first}-{last}/{len(data)}"}
            )

    return serving(Azure)
