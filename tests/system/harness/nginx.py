"""A real caching nginx in front of a surrogate."""
from .process import Process, is_listening
from .waiting import wait_for

CONFIGURATION = """
daemon off; master_process off; pid {home}/pid; error_log stderr;
events {{}}
http {{
    access_log off;
    client_body_temp_path {home}/body; proxy_temp_path {home}/proxy; fastcgi_temp_path {home}/fastcgi;
    uwsgi_temp_path {home}/uwsgi; scgi_temp_path {home}/scgi;
    proxy_cache_path {home}/cache keys_zone=blobs:1m;
    server {{
        listen 127.0.0.1:{port};
        location {prefix}/ {{ proxy_pass {upstream}; proxy_cache blobs; {more} }}
    }}
}}
"""


def start_nginx(world, prefix, upstream, more=""):
    """`more` is further directives for the location. Returns the port."""
    home, port = world.folder("nginx"), world.free_port()
    conf = home / "conf"
    conf.write_text(CONFIGURATION.format(home=home, port=port, prefix=prefix, upstream=upstream, more=more))
    world.adopt(Process(world.machine("nginx"), "nginx", ["/usr/sbin/nginx", "-e", "stderr", "-c", conf]))
    wait_for("nginx listens", lambda: is_listening(port))
    return port
