#include "common/tunnel/connector.h"

#include <errno.h>
#include <netdb.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/base/files.h"

enum { ADDRESSES_MAX = 8 };
#define HEAD_START (250 * MILLISECOND)

struct dns_answer {
	int error; /* getaddrinfo's */
	unsigned count;
	struct sockaddr_storage addresses[ADDRESSES_MAX];
	socklen_t sizes[ADDRESSES_MAX];
};

/*
 * getaddrinfo cannot be cancelled, so its thread shares no memory with the connector. The thread owns a
 * copy of this, and sends its answer to the socket `reply`.
 */
struct dns_query {
	char host[NI_MAXHOST], port[8];
	int reply;
};

struct connect_attempt {
	struct connector *connector;
	struct watch watch;
};

struct connector {
	struct loop *loop;
	connected_fn done;
	void *context;
	struct dns_query query;
	struct watch lookup;
	struct dns_answer answer;
	struct timer next;
	struct connect_attempt attempts[ADDRESSES_MAX];
	unsigned started, failed;
	int error;
};

static void resolve(const struct dns_query *query, int flags, struct dns_answer *answer)
{
	struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = flags | AI_NUMERICSERV}, *list;
	memset(answer, 0, sizeof *answer);
	answer->error = getaddrinfo(query->host, query->port, &hints, &list);
	if (answer->error)
		return;
	for (struct addrinfo *each = list; each && answer->count < ADDRESSES_MAX; each = each->ai_next) {
		memcpy(&answer->addresses[answer->count], each->ai_addr, each->ai_addrlen);
		answer->sizes[answer->count++] = each->ai_addrlen;
	}
	freeaddrinfo(list);
}

static void *look_up(void *context)
{
	g_autofree struct dns_query *query = context;
	struct dns_answer answer;
	resolve(query, 0, &answer);
	send(query->reply, &answer, sizeof answer, MSG_NOSIGNAL);
	close(query->reply);
	return NULL;
}

static void abandon(struct watch *watch)
{
	if (!watch->loop)
		return;
	watch_stop(watch);
	close(watch->fd);
}

static void stop(struct connector *connector)
{
	timer_stop(&connector->next);
	abandon(&connector->lookup);
	for (unsigned i = 0; i < connector->started; i++)
		abandon(&connector->attempts[i].watch);
}

static void give_up(struct connector *connector)
{
	const struct dns_query *query = &connector->query;
	int unresolved = connector->answer.error;
	g_autofree char *reason = unresolved
					  ? g_strdup_printf("cannot find the host %s: %s", query->host,
							    gai_strerror(unresolved))
					  : g_strdup_printf("cannot connect to %s port %s: %s", query->host,
							    query->port, g_strerror(connector->error));
	stop(connector);
	connector->done(connector->context, unresolved ? -EHOSTUNREACH : -connector->error, reason);
}

static void try_next(void *context);

static void note_failure(struct connector *connector, int error)
{
	/* "Refused" from one address says more than "unreachable" from another. */
	if (connector->error != ECONNREFUSED)
		connector->error = error;
	connector->failed++;
	timer_start(&connector->next, connector->loop, 0, try_next, connector);
}

static void on_attempt(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct connect_attempt *attempt = context;
	struct connector *connector = attempt->connector;
	int error = 0, fd = attempt->watch.fd;
	getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error});
	if (error) {
		abandon(&attempt->watch);
		note_failure(connector, error);
		return;
	}
	watch_stop(&attempt->watch);
	stop(connector);
	connector->done(connector->context, fd, NULL);
}

static void try_next(void *context)
{
	struct connector *connector = context;
	const struct dns_answer *answer = &connector->answer;
	if (connector->failed == answer->count) {
		give_up(connector);
		return;
	}
	if (connector->started == answer->count)
		return;
	unsigned i = connector->started++;
	int fd = socket(answer->addresses[i].ss_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	if (fd < 0 || (connect(fd, (const struct sockaddr *)&answer->addresses[i], answer->sizes[i]) &&
		       errno != EINPROGRESS)) {
		note_failure(connector, errno);
		close_fd(&fd);
		return;
	}
	struct connect_attempt *attempt = &connector->attempts[i];
	attempt->connector = connector;
	watch_start(&attempt->watch, connector->loop, fd, EPOLLOUT, on_attempt, attempt);
	timer_start(&connector->next, connector->loop, HEAD_START, try_next, connector);
}

static void on_answer(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct connector *connector = context;
	if (recv(connector->lookup.fd, &connector->answer, sizeof connector->answer, 0) !=
	    sizeof connector->answer)
		connector->answer = (struct dns_answer){.error = EAI_FAIL};
	abandon(&connector->lookup);
	try_next(connector);
}

static bool start_lookup(struct connector *connector)
{
	int ends[2];
	if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends))
		return false;
	struct dns_query *query = g_memdup2(&connector->query, sizeof *query);
	query->reply = ends[1];
	pthread_t thread;
	if (pthread_create(&thread, NULL, look_up, query)) {
		close(ends[1]);
		g_free(query);
	} else {
		pthread_detach(thread);
	}
	watch_start(&connector->lookup, connector->loop, ends[0], EPOLLIN, on_answer, connector);
	return true;
}

struct connector *connector_start(struct loop *loop, const char *host, uint16_t port, connected_fn done,
				  void *context)
{
	struct connector *connector = g_new(struct connector, 1);
	*connector = (struct connector){.loop = loop, .done = done, .context = context};
	g_strlcpy(connector->query.host, host, sizeof connector->query.host);
	snprintf(connector->query.port, sizeof connector->query.port, "%u", port);
	resolve(&connector->query, AI_NUMERICHOST, &connector->answer);
	if (!connector->answer.error || !start_lookup(connector))
		timer_start(&connector->next, loop, 0, try_next, connector);
	return connector;
}

void connector_free(struct connector *connector)
{
	stop(connector);
	g_free(connector);
}
