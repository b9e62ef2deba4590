/*
 * TCP congestion control. CUBIC, the default of most systems, slows down for every lost packet, and so leaves
 * a long wireless link nearly empty. BBR does not. Anyone may choose it once the module tcp_bbr is loaded.
 * The choice governs only what this end sends.
 */
#pragma once

#include <stdbool.h>

/*
 * Asks for BBR on a TCP socket, and returns whether it got it. Call it once the socket is connected, because
 * a route that names a congestion control overrides an earlier choice.
 */
bool congestion_ask_for_bbr(int socket);

/* Whether a program that does not ask, such as ssh, gets BBR. */
bool congestion_default_is_bbr(void);
