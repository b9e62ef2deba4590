#include "common/net/address.h"

#include <glib.h>
#include <netinet/in.h>
#include <stdbool.h>
#include <string.h>

struct prefix {
	uint8_t bytes[16];
	unsigned bits;
};

static const struct prefix SPECIAL_V4[] = {
	{{10}, 8},	      /* private */
	{{100, 64}, 10},      /* carrier NAT */
	{{169, 254}, 16},     /* link-local */
	{{172, 16}, 12},      /* private */
	{{192, 0, 0}, 24},    /* protocol assignments */
	{{192, 0, 2}, 24},    /* documentation */
	{{192, 88, 99}, 24},  /* 6to4 relays */
	{{192, 168}, 16},     /* private */
	{{198, 18}, 15},      /* benchmarking */
	{{198, 51, 100}, 24}, /* documentation */
	{{203, 0, 113}, 24},  /* documentation */
	{{224}, 3},	      /* multicast, reserved and broadcast */
};

static const struct prefix LOOPBACK_V6 = {{0}, 127}; /* :: and ::1, which both reach this machine */
static const struct prefix UNICAST_V6 = {{0x20}, 3};
static const struct prefix SPECIAL_V6[] = {
	{{0x20, 0x01}, 23},		/* protocol assignments, Teredo among them */
	{{0x20, 0x01, 0x0d, 0xb8}, 32}, /* documentation */
	{{0x20, 0x02}, 16},		/* 6to4 */
	{{0x3f, 0xff}, 20},		/* documentation */
};

/* These end in an IPv4 address, which decides. */
static const struct prefix WRAPPED_V4[] = {
	{{[10] = 0xff, 0xff}, 96},   /* mapped */
	{{0, 0x64, 0xff, 0x9b}, 96}, /* NAT64 */
};

static bool within(const uint8_t *address, const struct prefix *prefixes, size_t count)
{
	for (size_t i = 0; i < count; i++) {
		unsigned whole = prefixes[i].bits / 8, rest = prefixes[i].bits % 8;
		if (memcmp(address, prefixes[i].bytes, whole) == 0 &&
		    (!rest || (address[whole] ^ prefixes[i].bytes[whole]) >> (8 - rest) == 0))
			return true;
	}
	return false;
}

static enum reach reach_of_v4(const uint8_t *bytes)
{
	if (bytes[0] == 0 || bytes[0] == 127)
		return REACH_LOOPBACK;
	return within(bytes, SPECIAL_V4, G_N_ELEMENTS(SPECIAL_V4)) ? REACH_SPECIAL : REACH_GLOBAL;
}

enum reach address_reach(const struct sockaddr *address)
{
	if (address->sa_family == AF_INET)
		return reach_of_v4((const uint8_t *)&((const struct sockaddr_in *)address)->sin_addr);
	if (address->sa_family != AF_INET6)
		return REACH_LOOPBACK;
	const uint8_t *bytes = ((const struct sockaddr_in6 *)address)->sin6_addr.s6_addr;
	if (within(bytes, &LOOPBACK_V6, 1))
		return REACH_LOOPBACK;
	if (within(bytes, WRAPPED_V4, G_N_ELEMENTS(WRAPPED_V4)))
		return reach_of_v4(bytes + 12);
	if (!within(bytes, &UNICAST_V6, 1) || within(bytes, SPECIAL_V6, G_N_ELEMENTS(SPECIAL_V6)))
		return REACH_SPECIAL;
	return REACH_GLOBAL;
}
