/*
 * Classifies IP addresses, so that a URL from an untrusted source cannot be used to reach this machine or
 * its private network.
 */
#pragma once

#include <sys/socket.h>

enum reach {
	REACH_LOOPBACK, /* this machine, or not an IP address */
	REACH_SPECIAL,	/* private, link-local, multicast, reserved and the like */
	REACH_GLOBAL,
};

/* An IPv4-mapped or NAT64 address is classified by the IPv4 address inside it. */
enum reach address_reach(const struct sockaddr *address);
