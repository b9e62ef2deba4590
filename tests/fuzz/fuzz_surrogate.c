/* Requests to a real surrogate on loopback: raw HTTP, and bodies that are signed as a tenant's. Also its
 * lease file. */
#include <fcntl.h>
#include <netinet/in.h>
#include <sodium.h>
#include <unistd.h>

#include "common/base/files.h"
#include "common/net/listener.h"
#include "common/proto/surrogate_auth.h"
#include "surrogate/http/server.h"
#include "surrogate/store/disk_scan.h"
#include "tests/fuzz/fuzz.h"

static const char *const CALLS[] = {"stage", "unstage", "list", "renew", "deregister", "adopt"};
enum { RAW = G_N_ELEMENTS(CALLS), BY_ID, OTHER_TENANT, RESTART, CHOICES };
enum { RAGGED_TURNS = 6, LEASE_BLOCK = 128, LEASE_CHECKSUM = 8 };

static struct loop *loop;
static struct surrogate_options options;
static struct listener listener;
static struct disk *disk;
static struct lease_file *leases;
static struct server *server;

struct talk {
	int socket;
	GByteArray *reply;
};

static void on_readable(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct talk *talk = context;
	uint8_t bytes[4096];
	ssize_t got = read(talk->socket, bytes, sizeof bytes);
	if (got > 0)
		wire_put_raw(talk->reply, bytes, got);
	else
		loop_quit(loop);
}

static void quit(G_GNUC_UNUSED void *context)
{
	loop_quit(loop);
}

/* Returns all that comes back until the surrogate hangs up; a `ragged` request gets only a few turns. */
static GByteArray *exchange(const char *head, struct reader body, bool ragged)
{
	struct sockaddr_in address = {AF_INET, htons(listener.port), {htonl(INADDR_LOOPBACK)}, {0}};
	auto_fd fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
	setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger));
	g_assert_no_errno(connect(fd, (struct sockaddr *)&address, sizeof address));
	send(fd, head, strlen(head), body.left ? MSG_MORE : 0);
	send(fd, body.data, body.left, MSG_DONTWAIT);
	struct talk talk = {fd, g_byte_array_new()};
	struct watch watch = {0};
	watch_start(&watch, loop, fd, EPOLLIN, on_readable, &talk);
	for (int turns = ragged ? RAGGED_TURNS : 0; turns; turns--) {
		struct timer wait = {0};
		timer_start(&wait, loop, 0, quit, NULL);
		loop_run(loop);
		timer_stop(&wait);
	}
	if (!ragged)
		loop_run(loop);
	watch_stop(&watch);
	return talk.reply;
}

static GByteArray *post(const char *path, const char *header, struct reader body)
{
	g_autofree char *head = g_strdup_printf(
		"POST /v1/%s HTTP/1.1\r\nHost: x\r\nConnection: close\r\n%sContent-Length: %zu\r\n\r\n", path,
		header, body.left);
	return exchange(head, body, false);
}

static void enrol(struct surrogate_session *session)
{
	struct surrogate_keypair applicant;
	struct surrogate_terms terms;
	crypto_box_keypair(applicant.public_key, applicant.secret_key);
	g_autoptr(GByteArray) reply =
		post("register", "", wire_reader(applicant.public_key, sizeof applicant.public_key));
	const uint8_t *blank = memmem(reply->data, reply->len, "\r\n\r\n", 4);
	g_assert_nonnull(blank);
	g_assert_false(surrogate_parse_registration(&applicant, blank + 4,
						    reply->data + reply->len - blank - 4, session, &terms));
}

static void post_signed(struct surrogate_session *session, const char *call, struct reader body)
{
	struct reader manifest = body;
	uint64_t covered = g_str_equal(call, "stage") ? sizeof(uint32_t) + (uint64_t)wire_get_u32(&manifest) *
										   MANIFEST_ENTRY_SIZE
						      : body.left;
	struct credential credential = {.counter = ++session->counter};
	char text[CREDENTIAL_TEXT_SIZE];
	memcpy(credential.id, session->id, SURROGATE_ID_SIZE);
	crypto_generichash(credential.digest, DIGEST_SIZE, body.data, MIN(covered, body.left), NULL, 0);
	credential_mac(&credential, session->key, call, body.left, credential.mac);
	credential_format(&credential, text);
	g_autofree char *header = g_strdup_printf(AUTH_HEADER ": %s\r\n", text);
	g_byte_array_unref(post(call, header, body));
}

/* With a tag, the body is what follows the id in a GET's path. */
static void ask_by_id(const struct surrogate_session *session, const struct step *step)
{
	char id[2 * SURROGATE_ID_SIZE + 1];
	sodium_bin2hex(id, sizeof id, session->id, SURROGATE_ID_SIZE);
	g_autofree char *path = g_strconcat(step->tag ? "GET /v1/" : "", "blobs/", id, NULL);
	g_byte_array_unref(step->tag ? exchange(path, step->body, true) : post(path, "", step->body));
}

static void start(void)
{
	if (lease_file_open(disk, &leases, NULL))
		leases = NULL;
	server = server_start(loop, &options, disk, leases, dup(listener.socket));
}

static void stop(void)
{
	server_stop(server);
	g_clear_pointer(&leases, lease_file_close);
}

/* Flips bits of the lease file, and mends its checksums so that the parser gets to see them. */
static void alter_leases(struct reader flips)
{
	uint8_t data[3 * LEASE_BLOCK], sum[crypto_generichash_BYTES];
	auto_fd fd = openat(disk_folder(disk), "stagefs-leases", O_RDWR | O_CLOEXEC);
	ssize_t size = read_at(fd, data, sizeof data, 0);
	for (ssize_t at = 0; at < size; at++)
		data[at] ^= wire_get_u8(&flips);
	for (ssize_t at = 0; at + LEASE_BLOCK <= size; at += LEASE_BLOCK) {
		crypto_generichash(sum, sizeof sum, data + at, LEASE_BLOCK - LEASE_CHECKSUM, NULL, 0);
		memcpy(data + at + LEASE_BLOCK - LEASE_CHECKSUM, sum, LEASE_CHECKSUM);
	}
	write_at(fd, data, MAX(size, 0), 0);
}

void fuzz_one(struct reader in)
{
	struct surrogate_session sessions[2], *session = sessions;
	start();
	enrol(&sessions[0]);
	enrol(&sessions[1]);
	struct step step;
	for (int steps = 0; steps < 12 && script_next(&in, &step); steps++) {
		unsigned choice = step.type % CHOICES;
		if (choice == RAW) {
			g_byte_array_unref(exchange("", step.body, true));
		} else if (choice == BY_ID) {
			ask_by_id(session, &step);
		} else if (choice == OTHER_TENANT) {
			session = &sessions[session == sessions];
		} else if (choice == RESTART) {
			stop();
			alter_leases(step.body);
			start();
		} else {
			post_signed(session, CALLS[choice], step.body);
		}
	}
	stop();
	lease_file_remove(disk);
	disk_wipe(disk);
}

static void add_text(GByteArray *script, uint8_t choice, const char *text)
{
	g_autoptr(GByteArray) body = g_byte_array_new();
	wire_put_raw(body, text, strlen(text));
	script_add(script, choice, 1, body);
}

static void seed_tenant(void)
{
	GByteArray *script = g_byte_array_new();
	g_autoptr(GByteArray) body = g_byte_array_new(), blob = g_byte_array_new();
	struct blob_name name;
	char hash[2 * BLOB_HASH_SIZE + 1];
	blob_seal((uint8_t[BLOB_KEY_SIZE]){0}, 0, "data", 4, blob, &name);
	wire_put_u32(body, 1);
	wire_put_raw(body, name.hash, BLOB_HASH_SIZE);
	wire_put_bytes(body, blob->data, blob->len);
	script_add(script, 0, 0, body);
	wire_put_raw(body, name.hash, BLOB_HASH_SIZE);
	script_add(script, BY_ID, 0, body);
	g_autofree char *get = g_strdup_printf("/%s HTTP/1.1\r\nHost: x\r\nRange: bytes=1-9\r\n\r\n",
					       sodium_bin2hex(hash, sizeof hash, name.hash, BLOB_HASH_SIZE));
	add_text(script, BY_ID, get);
	script_add(script, OTHER_TENANT, 0, body);
	wire_put_raw(body, name.hash, BLOB_HASH_SIZE);
	script_add(script, 5, 0, body);
	wire_put_raw(body, (uint8_t[3 * LEASE_BLOCK]){0}, 3 * LEASE_BLOCK);
	script_add(script, RESTART, 0, body);
	script_add(script, 2, 0, body);
	wire_put_raw(body, name.hash, BLOB_HASH_SIZE);
	script_add(script, 1, 0, body);
	script_add(script, 3, 0, body);
	wire_put_u32(body, 0);
	script_add(script, 0, 0, body);
	add_seed(script);
}

void fuzz_prepare(void)
{
	g_autofree char *folder = scratch_path("blobs");
	char *arguments[] = {"fuzz", "--dir", folder, "--capacity", "1M", "--quota", "16K", NULL};
	loop = loop_new();
	g_assert_false(surrogate_options_parse(&options, G_N_ELEMENTS(arguments) - 1, arguments, NULL));
	g_assert_false(listener_open("127.0.0.1", 0, &listener, NULL));
	g_assert_false(disk_open(folder, &disk, NULL));
	seed_tenant();

	char credential[CREDENTIAL_TEXT_SIZE];
	credential_format(&(struct credential){0}, credential);
	g_autofree char *forged = g_strdup_printf("POST /v1/renew HTTP/1.1\r\nHost: x\r\n" AUTH_HEADER
						  ": %s\r\nContent-Length: 0\r\n\r\n",
						  credential);
	const char *requests[] = {forged,
				  "GET /metrics HTTP/1.1\r\nHost: x\r\n\r\nHEAD /healthz HTTP/1.0\r\n\r\n",
				  "GET / HTTP/1.1\r\nHost: x\r\nX-Forwarded-For: 192.0.2.1\r\n\r\n"};
	for (size_t i = 0; i < G_N_ELEMENTS(requests); i++) {
		GByteArray *script = g_byte_array_new();
		add_text(script, RAW, requests[i]);
		add_seed(script);
	}
}
