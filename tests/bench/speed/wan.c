/*
 * A three-host network on one machine: desktop, laptop and surrogate, each in
 * a network namespace of its own, joined by a packet router that adds delay
 * and caps rate. Real TCP runs over it, slow start and retransmits included.
 *
 *   desktop ==== wan ====+---- laptop
 *                        |lan
 *                        +---- surrogate
 *
 * The laptop and the surrogate share the one wide-area link, as in a cafe.
 * Host N (1 to 3) is 198.18.0.N on its interface "wan0". The first line printed
 * lists the namespaces' file descriptors. Then one command is read per line:
 *
 *   link wan|lan ONE_WAY_MS MBIT         uplink MBIT (towards the desktop)
 *   noise wan|lan LOSS_PERCENT JITTER_MS  bytes FROM TO
 *
 * The namespaces vanish when standard input closes.
 */
#include <err.h>
#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <poll.h>
#include <sched.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

enum { HOSTS = 3, DESKTOP = 0, LAPTOP = 1, MTU = 1500, SLOTS = 16384, LANES = 4 };
static const int64_t SECOND = 1000000000, BUFFER_NS = 100000000;

struct packet {
	int64_t due;
	int to, size;
	uint8_t data[MTU];
};

/* One direction of one link: lanes 0 and 1 are the wan, 2 and 3 the lan. */
static struct lane {
	int64_t delay, jitter, free_at;
	double ns_per_byte, loss;
	unsigned head, tail;
	struct packet ring[SLOTS];
} lanes[LANES];

static unsigned short seed[3] = {1, 2, 3};
static int tun[HOSTS];
static uint64_t carried[HOSTS][HOSTS];

static int64_t now(void)
{
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec * SECOND + t.tv_nsec;
}

static struct lane *lane_between(int from, int to)
{
	return &lanes[from == DESKTOP ? 0 : to == DESKTOP ? 1 : from == LAPTOP ? 2 : 3];
}

static void receive(int from)
{
	struct packet p;
	while ((p.size = (int)read(tun[from], p.data, MTU)) >= 20) {
		p.to = p.data[19] - 1;
		bool ours = p.data[0] >> 4 == 4 && !memcmp(p.data + 16, "\xc6\x12\x00", 3);
		if (!ours || p.to < 0 || p.to >= HOSTS)
			continue;
		struct lane *l = lane_between(from, p.to);
		int64_t t = now(), start = l->free_at > t ? l->free_at : t;
		if (start - t > BUFFER_NS || l->tail - l->head == SLOTS)
			continue; /* tail drop */
		l->free_at = start + (int64_t)(p.size * l->ns_per_byte);
		if (erand48(seed) < l->loss)
			continue;
		/* Packets leave in order, so a late one holds up those behind it, as on Wi-Fi. */
		p.due = l->free_at + l->delay + (int64_t)(erand48(seed) * (double)l->jitter);
		l->ring[l->tail++ % SLOTS] = p;
		carried[from][p.to] += p.size;
	}
}

/* Delivers what is due, and returns when the next packet will be. */
static int64_t deliver(void)
{
	int64_t t = now(), next = t + SECOND;
	for (struct lane *l = lanes; l < lanes + LANES; l++)
		for (; l->head != l->tail; l->head++) {
			struct packet *p = &l->ring[l->head % SLOTS];
			if (p->due > t) {
				next = p->due < next ? p->due : next;
				break;
			}
			if (write(tun[p->to], p->data, p->size) < 0)
				continue; /* the interface is down: the packet is lost */
		}
	return next;
}

static unsigned host_number(const char *word)
{
	unsigned long number = strtoul(word, NULL, 10);
	if (number < 1 || number > HOSTS)
		errx(2, "there is no host %s", word);
	return number - 1;
}

static void obey(const char *line)
{
	char first[16], second[16], third[16];
	uint64_t answer = 0;
	if (sscanf(line, "link %15s %15s %15s", first, second, third) == 3) {
		struct lane *l = &lanes[strcmp(first, "wan") == 0 ? 0 : 2];
		l[0].delay = l[1].delay = (int64_t)(strtod(second, NULL) * 1e6);
		l[0].ns_per_byte = l[1].ns_per_byte = 8000 / strtod(third, NULL);
	} else if (sscanf(line, "noise %15s %15s %15s", first, second, third) == 3) {
		struct lane *l = &lanes[strcmp(first, "wan") == 0 ? 0 : 2];
		l[0].loss = l[1].loss = strtod(second, NULL) / 100;
		l[0].jitter = l[1].jitter = (int64_t)(strtod(third, NULL) * 1e6);
	} else if (sscanf(line, "uplink %15s", first) == 1) {
		lanes[1].ns_per_byte = 8000 / strtod(first, NULL);
	} else if (sscanf(line, "bytes %15s %15s", first, second) == 2) {
		answer = carried[host_number(first)][host_number(second)];
	} else {
		errx(2, "unknown command: %s", line);
	}
	printf("%ju\n", (uintmax_t)answer);
}

int main(void)
{
	struct pollfd watched[HOSTS + 1] = {[HOSTS] = {.fd = STDIN_FILENO, .events = POLLIN}};
	setvbuf(stdout, NULL, _IOLBF, 0);
	prctl(PR_SET_TIMERSLACK, 1);
	for (int h = 0; h < HOSTS; h++) {
		struct ifreq request = {.ifr_name = "wan0", .ifr_flags = IFF_TUN | IFF_NO_PI};
		if (unshare(CLONE_NEWNET) || (tun[h] = open("/dev/net/tun", O_RDWR | O_NONBLOCK)) < 0 ||
		    ioctl(tun[h], TUNSETIFF, &request))
			err(1, "cannot make a host (root is needed)");
		watched[h] = (struct pollfd){.fd = tun[h], .events = POLLIN};
		printf("%d%c", open("/proc/self/ns/net", O_RDONLY), h + 1 < HOSTS ? ' ' : '\n');
	}
	for (;;) {
		int64_t wait = deliver() - now();
		struct timespec timeout = {wait > 0 ? wait / SECOND : 0, wait > 0 ? wait % SECOND : 0};
		ppoll(watched, HOSTS + 1, &timeout, NULL);
		for (int h = 0; h < HOSTS; h++)
			if (watched[h].revents & POLLIN)
				receive(h);
		char line[128];
		if (watched[HOSTS].revents) {
			if (!fgets(line, sizeof line, stdin))
				return 0;
			obey(line);
		}
	}
}
