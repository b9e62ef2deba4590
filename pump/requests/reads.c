#include "pump/requests/reads.h"

#include <string.h>

#include "common/proto/partial_read.h"
#include "pump/base/counters.h"
#include "pump/requests/content_query.h"

enum {
	RUNNING_MAX = 4,
	RUNNING_MAX_FOR_BACKGROUND = 2,
	QUEUED_MAX = 1024 * 1024,
};

struct read_request {
	struct reads *reads;
	uint32_t tag;
	enum lane lane;
	uint64_t id, version, chunk;
	struct read_ranges ranges; /* none means the whole chunk */
	struct held_prefix held;
	struct content_query *query; /* NULL for a MSG_READ */
	GByteArray *reply;
	char path[];
};

struct reads {
	struct workers *workers;
	struct export *export;
	struct fd_cache *fd_cache;
	struct peer *peer;
	uint64_t device;
	GQueue foreground, background;
	unsigned running, queries; /* the latter are queued or running */
	bool freed;
};

struct reads *reads_new(struct workers *workers, struct export *export, struct fd_cache *fd_cache,
			struct peer *peer, uint64_t device)
{
	struct reads *reads = g_new(struct reads, 1);
	*reads = (struct reads){.workers = workers,
				.export = export,
				.fd_cache = fd_cache,
				.peer = peer_ref(peer),
				.device = device};
	return reads;
}

static void free_request(void *context)
{
	g_autofree struct read_request *read = context;
	read->reads->queries -= read->query != NULL;
	g_clear_pointer(&read->query, content_query_free);
}

void reads_free(struct reads *reads)
{
	g_queue_clear_full(&reads->foreground, free_request);
	g_queue_clear_full(&reads->background, free_request);
	reads->freed = true;
	if (reads->running)
		return;
	peer_unref(reads->peer);
	g_free(reads);
}

/* Returns the bytes read. *version is left 0 if the file changed meanwhile. */
static ssize_t read_chunk(const struct read_request *read, uint8_t *into, uint64_t *version)
{
	struct reads *reads = read->reads;
	struct export_file file;
	int error = fd_cache_open(reads->fd_cache, reads->device, read->path, read->id, read->version, &file);
	if (error)
		return error;
	auto_io fd = file.fd;
	uint64_t offset = read->chunk * CHUNK_SIZE;
	size_t size = offset < file.attr.size ? MIN(file.attr.size - offset, CHUNK_SIZE) : 0;
	ssize_t got = io_read(fd, into, size, offset);
	if (got == (ssize_t)size && export_file_unchanged(reads->export, &file))
		*version = file.attr.version;
	return got;
}

static int run_query(const struct read_request *read, GByteArray *answer)
{
	struct reads *reads = read->reads;
	struct export_file file;
	int error = fd_cache_open(reads->fd_cache, reads->device, read->path, read->id, read->version, &file);
	if (error)
		return error;
	auto_io fd = file.fd;
	error = content_query_answer(read->query, fd, file.attr.size, answer);
	return error ? error : export_file_unchanged(reads->export, &file) ? 0 : -ESTALE;
}

static void perform_query(struct read_request *read)
{
	g_autoptr(GByteArray) answer = g_byte_array_new();
	int error = run_query(read, answer);
	read->reply = tunnel_message(MSG_QUERY, read->tag);
	wire_put_u32(read->reply, -error);
	wire_put_raw(read->reply, answer->data, error ? 0 : answer->len);
}

static void perform_read(struct read_request *read)
{
	g_autofree uint8_t *data = g_malloc(CHUNK_SIZE);
	uint64_t version = 0;
	ssize_t got = read_chunk(read, data, &version);
	/*
	 * The file changed during the read. Try again: after a mere rename, that version is still readable.
	 */
	if (got >= 0 && !version && read->version)
		got = read_chunk(read, data, &version);
	size_t size = MAX(got, 0), skipped = held_prefix_match(&read->held, data, size);
	size = read->ranges.count ? read_ranges_pack(&read->ranges, data, size) : size - skipped;
	GByteArray *reply = tunnel_message(MSG_DATA, read->tag);
	wire_put_u32(reply, got < 0 ? -got : 0);
	wire_put_u64(reply, version);
	wire_put_bytes(reply, data + skipped, size);
	read->reply = tunnel_compress(reply);
	counter_add(COUNT_READS, 1);
	counter_add(COUNT_READ_BYTES, size);
}

static void perform(void *context)
{
	struct read_request *read = context;
	(read->query ? perform_query : perform_read)(read);
}

static void performed(void *context)
{
	struct read_request *read = context;
	struct reads *reads = read->reads;
	reads->running--;
	peer_send(reads->peer, read->lane, read->reply);
	free_request(read);
	if (reads->freed)
		reads_free(reads);
	else
		reads_wake(reads);
}

static void start(struct reads *reads, GQueue *queue, enum lane lane, unsigned running_max)
{
	while (queue->length && reads->running < running_max && peer_queued(reads->peer, lane) < QUEUED_MAX) {
		reads->running++;
		workers_run(reads->workers, perform, performed, g_queue_pop_head(queue));
	}
}

void reads_wake(struct reads *reads)
{
	start(reads, &reads->foreground, LANE_URGENT, RUNNING_MAX);
	if (!reads->foreground.length)
		start(reads, &reads->background, LANE_BULK, RUNNING_MAX_FOR_BACKGROUND);
}

bool reads_submit(struct reads *reads, uint8_t type, uint32_t tag, struct reader *body, bool *background)
{
	uint8_t flags = wire_get_u8(body);
	const char *path = wire_get_string(body, PATH_LENGTH_MAX);
	uint64_t id = wire_get_u64(body), version = wire_get_u64(body);
	uint64_t chunk = type == MSG_READ ? wire_get_u64(body) : 0;
	struct read_ranges ranges = {0};
	struct held_prefix held = {0};
	if (type == MSG_READ && flags & READ_RANGES)
		read_ranges_get(body, &ranges);
	else if (type == MSG_READ && flags & READ_UNLESS_HELD)
		held_prefix_get(body, &held);
	struct content_query *query = type == MSG_QUERY ? content_query_get(body) : NULL;
	if (!wire_done(body) || !path_is_valid(path) || chunk > INT64_MAX / CHUNK_SIZE ||
	    (query && reads->queries >= QUERIES_IN_FLIGHT_MAX) ||
	    reads->foreground.length + reads->background.length >=
		    READS_IN_FLIGHT_MAX + reads->queries + !!query) {
		g_clear_pointer(&query, content_query_free);
		return false;
	}
	reads->queries += query != NULL;
	*background = flags & READ_BACKGROUND;
	size_t size = strlen(path) + 1;
	struct read_request *read = g_malloc(sizeof *read + size);
	*read = (struct read_request){
		.reads = reads,
		.tag = tag,
		.lane = *background ? LANE_BULK : LANE_URGENT,
		.id = id,
		.version = flags & READ_ANY_VERSION ? 0 : MAX(version, 1),
		.chunk = chunk,
		.ranges = ranges,
		.held = held,
		.query = query,
	};
	memcpy(read->path, path, size);
	g_queue_push_tail(*background ? &reads->background : &reads->foreground, read);
	reads_wake(reads);
	return true;
}
