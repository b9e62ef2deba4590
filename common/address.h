/* Tells the addresses of the open Internet from those that lead into somebody's own network. */
#pragma once

#include <stdbool.h>
#include <sys/socket.h>

/* False for loopback, private, link-local, multicast and other special addresses, in any IPv6 disguise. */
bool address_is_global(const struct sockaddr *address);
