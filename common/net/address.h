/* Tells the addresses of the open Internet from those that lead into somebody's own network. */
#pragma once

#include <sys/socket.h>

enum reach {
	REACH_LOOPBACK, /* this machine, or not an IP address */
	REACH_SPECIAL,	/* private, link-local, multicast, reserved and the like */
	REACH_GLOBAL,
};

/* Sees through the IPv6 disguises of an IPv4 address. */
enum reach address_reach(const struct sockaddr *address);
