/*
 * A thread that keeps a connection to the Avahi daemon, for announcing or browsing over mDNS. Avahi's
 * calls block on D-Bus, so they must all be made on this thread, from its callbacks.
 *
 * If D-Bus or the daemon is missing or goes away, the thread retries and logs nothing. A program that
 * does not call this module does not link Avahi.
 */
#pragma once

#include <avahi-client/client.h>
#include <avahi-common/simple-watch.h>
#include <pthread.h>

/* Embedded in its owner, which sets the first four members before mdns_start. */
struct mdns {
	void (*state_changed)(void *context, AvahiClient *client, AvahiClientState state);
	void (*disconnected)(void *context); /* the client is freed, with every object made from it */
	void *context;
	int retry_ms;

	pthread_t thread;
	int stop; /* an eventfd, readable once the thread is to end */
	AvahiSimplePoll *poll;
};

void mdns_start(struct mdns *mdns);

/* Waits for the thread to end. */
void mdns_stop(struct mdns *mdns);

/* Call from an Avahi callback that reports a failure. Disconnects, and retries after `retry_ms`. */
void mdns_reconnect(struct mdns *mdns);
