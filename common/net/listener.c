#include "common/net/listener.h"

#include <errno.h>
#include <netdb.h>
#include <netinet/in.h>
#include <stdio.h>
#include <string.h>

#include "common/base/files.h"
#include "common/base/log.h"

static int bind_to(const struct addrinfo *address)
{
	const int on = 1, off = 0;
	int fd = socket(address->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	if (fd < 0)
		return -errno;
	setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
	if (address->ai_family == AF_INET6)
		setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &off, sizeof off);
	if (bind(fd, address->ai_addr, address->ai_addrlen) || listen(fd, SOMAXCONN))
		close_fd(&fd);
	return fd < 0 ? -errno : fd;
}

static int listen_on(const char *host, uint16_t port, char **why)
{
	g_autofree char *service = g_strdup_printf("%u", port);
	struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV}, *found;
	int problem = getaddrinfo(host, service, &hints, &found), fd = -EADDRNOTAVAIL;
	if (problem)
		return fail(why, fd, "cannot find the address of '%s': %s; check --listen", host,
			    gai_strerror(problem));
	for (const struct addrinfo *address = found; address && fd < 0 && fd != -EADDRINUSE;
	     address = address->ai_next)
		fd = bind_to(address);
	freeaddrinfo(found);
	if (fd == -EADDRINUSE)
		return fail(why, fd, "port %u is in use; stop what holds it, or choose another with --listen",
			    port);
	if (fd < 0)
		return fail(why, fd, "cannot listen on %s, port %u: %s; choose another with --listen", host,
			    port, g_strerror(-fd));
	return fd;
}

static void describe(struct listener *listener)
{
	struct sockaddr_storage address = {0};
	socklen_t size = sizeof address;
	char host[64] = "", port[8] = "0";
	if (!getsockname(listener->socket, (struct sockaddr *)&address, &size))
		getnameinfo((struct sockaddr *)&address, size, host, sizeof host, port, sizeof port,
			    NI_NUMERICHOST | NI_NUMERICSERV);
	listener->port = g_ascii_strtoull(port, NULL, 10);
	listener->family = strcmp(host, "::") == 0 ? AF_UNSPEC : address.ss_family;
	listener->loopback = g_str_has_prefix(host, "127.") || strcmp(host, "::1") == 0;
	snprintf(listener->text, sizeof listener->text, address.ss_family == AF_INET6 ? "[%s]:%s" : "%s:%s",
		 host, port);
}

int listener_open(const char *host, uint16_t port, struct listener *listener, char **why)
{
	int fd = host ? listen_on(host, port, why) : listen_on("::", port, NULL);
	if (fd < 0 && !host)
		fd = listen_on("0.0.0.0", port, why); /* the machine may have no IPv6 */
	if (fd < 0)
		return fd;
	listener->socket = fd;
	describe(listener);
	return 0;
}
