#include "common/net/congestion.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <string.h>

#include "common/base/files.h"

static const char BBR[] = "bbr";

static bool uses_bbr(int socket)
{
	char name[16] = "";
	return !getsockopt(socket, IPPROTO_TCP, TCP_CONGESTION, name, &(socklen_t){sizeof name - 1}) &&
	       g_str_has_prefix(name, BBR); /* a later version, such as bbr2, is as good */
}

bool congestion_ask_for_bbr(int socket)
{
	return uses_bbr(socket) || !setsockopt(socket, IPPROTO_TCP, TCP_CONGESTION, BBR, strlen(BBR));
}

bool congestion_default_is_bbr(void)
{
	int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
	bool has_bbr = fd >= 0 && uses_bbr(fd);
	close_fd(&fd);
	return has_bbr;
}
