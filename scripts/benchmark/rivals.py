"""The other servers, with no log and no sign-in, and tuned as their admins would."""

import os
import shutil
import socket
from collections.abc import Callable, Iterable
from pathlib import Path

from harness.checks import wait_until
from harness.processes import Daemon, run

from . import curl, install
from .server import CIPHER_SUITE, Server
from .workspace import RIVAL_USER, Workspace


def start(workspace: Workspace, names: Iterable[str]) -> list[Server]:
    """Create the files first: rclone caches listings, and misses files that are added on the disk later."""
    return [_start(workspace, name) for name in names]


def _start(workspace: Workspace, name: str) -> Server:
    home = workspace.work / name
    home.mkdir()
    # The same kind of key as VOFS has.
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=127.0.0.1"
    files = ["-keyout", f"{home}/key.pem", "-out", f"{home}/cert.pem"]
    run([*request.split(), "-addext", "subjectAltName=IP:127.0.0.1", *files])
    run(["chown", "-R", RIVAL_USER, home])
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    daemon = RIVALS[name](workspace, home, port)
    server = Server(name, f"https://127.0.0.1:{port}/", home / "cert.pem", (daemon,))
    wait_until(f"{name} answers", lambda: curl.is_served(server), seconds=60)
    curl.check_tls(server)
    return server


def _nginx(workspace: Workspace, home: Path, port: int) -> Daemon:
    # No open_file_cache: with it, a GET after a PUT may give the old file.
    temporary = "".join(f"{use}_temp_path {home}/{use};" for use in ("proxy", "fastcgi", "uwsgi", "scgi"))
    (home / "conf").write_text(f"""
        load_module /usr/lib/nginx/modules/ngx_http_dav_ext_module.so;
        daemon off;
        pid {home}/pid;
        worker_processes {len(os.sched_getaffinity(0))};
        events {{ worker_connections 1024; }}
        http {{
            access_log off;
            keepalive_requests 1000000000;
            sendfile on;
            output_buffers 2 256k;
            ssl_buffer_size 64k;
            client_max_body_size 0;
            client_body_buffer_size 1m;
            client_body_temp_path {home}/body;
            {temporary}
            server {{
                listen 127.0.0.1:{port} ssl reuseport;
                ssl_protocols TLSv1.3;
                ssl_conf_command Ciphersuites {CIPHER_SUITE};
                ssl_certificate {home}/cert.pem;
                ssl_certificate_key {home}/key.pem;
                root {workspace.share};
                dav_methods PUT DELETE MKCOL COPY MOVE;
                dav_ext_methods PROPFIND OPTIONS;
                dav_access user:rw all:r;
            }}
        }}
    """)
    return workspace.start(
        "nginx", ["/usr/sbin/nginx", "-e", home / "errors", "-c", home / "conf"], RIVAL_USER
    )


def _apache(workspace: Workspace, home: Path, port: int) -> Daemon:
    names = ("mpm_event", "authz_core", "ssl", "dav", "dav_fs")
    modules = "\n".join(f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so" for name in names)
    (home / "conf").write_text(f"""
        {modules}
        ServerName 127.0.0.1
        Listen 127.0.0.1:{port}
        DefaultRuntimeDir {home}
        PidFile {home}/pid
        ErrorLog {home}/errors
        LogLevel crit
        KeepAlive On
        MaxKeepAliveRequests 0
        KeepAliveTimeout 60
        # A fixed set of processes, each with a thread for every connection, so that none is dropped.
        StartServers 2
        ServerLimit 2
        ThreadsPerChild 64
        MaxRequestWorkers 128
        MaxSpareThreads 256
        LimitRequestBody 0
        SSLEngine on
        SSLProtocol TLSv1.3
        SSLCipherSuite TLSv1.3 {CIPHER_SUITE}
        SSLCertificateFile {home}/cert.pem
        SSLCertificateKeyFile {home}/key.pem
        DavLockDB {home}/locks
        DocumentRoot {workspace.share}
        <Directory />
            AllowOverride None
            Options FollowSymLinks
        </Directory>
        <Directory {workspace.share}>
            Dav On
        </Directory>
    """)
    command = ["/usr/sbin/apache2", "-d", str(home), "-f", f"{home}/conf", "-DFOREGROUND"]
    return workspace.start("apache", command, RIVAL_USER)


def _rclone(workspace: Workspace, home: Path, port: int) -> Daemon:
    serve = ["rclone", "serve", "webdav", str(workspace.share), "--addr", f"127.0.0.1:{port}", "--quiet"]
    own = ["--config", "/dev/null", "--cache-dir", str(home)]
    tls = ["--cert", f"{home}/cert.pem", "--key", f"{home}/key.pem"]
    return workspace.start("rclone", serve + own + tls, RIVAL_USER)


def _dufs(workspace: Workspace, home: Path, port: int) -> Daemon:
    # The rivals' user may have no access to the folder in which dufs was built.
    program = shutil.copy(install.DUFS, home / "dufs")
    serve = [str(program), str(workspace.share), "--bind", "127.0.0.1", "--port", str(port), "--allow-all"]
    tls = ["--tls-cert", f"{home}/cert.pem", "--tls-key", f"{home}/key.pem"]
    return workspace.start("dufs", [*serve, *tls, "--log-format", ""], RIVAL_USER)


RIVALS: dict[str, Callable[[Workspace, Path, int], Daemon]] = {
    "nginx": _nginx,
    "apache": _apache,
    "rclone": _rclone,
    "dufs": _dufs,
}
