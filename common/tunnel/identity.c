#include "common/tunnel/identity.h"

#include <errno.h>
#include <fcntl.h>
#include <sodium.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/files.h"
#include "common/base/log.h"

/* One line: this, the version, and in hex the seed and the public key, which doubles as a checksum. */
#define MAGIC "stagefs-identity "
enum { IDENTITY_VERSION = 1, TEXT_MAX = 256 };

struct identity {
	uint8_t seed[SEED_SIZE], public_key[PUBLIC_KEY_SIZE];
};

static void derive_public_key(const uint8_t *seed, uint8_t *public_key)
{
	uint8_t secret[crypto_sign_SECRETKEYBYTES];
	crypto_sign_seed_keypair(public_key, secret, seed);
	sodium_memzero(secret, sizeof secret);
}

/* Never replaces a key, so that the first of several racing processes wins. */
static int publish(const char *temporary, const char *path)
{
	if (!renameat2(AT_FDCWD, temporary, AT_FDCWD, path, RENAME_NOREPLACE))
		return 0;
	/* NFS lacks that flag, but has hard links. */
	int error = !link(temporary, path) || errno == EEXIST ? 0 : -errno;
	unlink(temporary);
	return error;
}

static int create(const char *path)
{
	g_autofree char *folder_path = g_path_get_dirname(path);
	g_autofree char *temporary = g_strconcat(path, ".XXXXXX", NULL);
	auto_fd fd = g_mkdir_with_parents(folder_path, 0700) ? -1 : mkostemp(temporary, O_CLOEXEC);
	if (fd < 0)
		return -errno;

	struct identity fresh;
	char hex[2 * sizeof fresh + 1], text[TEXT_MAX];
	randombytes_buf(fresh.seed, sizeof fresh.seed);
	derive_public_key(fresh.seed, fresh.public_key);
	sodium_bin2hex(hex, sizeof hex, (const uint8_t *)&fresh, sizeof fresh);
	int error =
		write_at(fd, text, snprintf(text, sizeof text, MAGIC "%d %s\n", IDENTITY_VERSION, hex), 0);
	sodium_memzero(&fresh, sizeof fresh);
	sodium_memzero(hex, sizeof hex);
	sodium_memzero(text, sizeof text);

	if (!error && fsync(fd))
		error = -errno;
	if (error) {
		unlink(temporary);
		return error;
	}
	auto_fd folder = open(folder_path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	error = folder < 0 ? -errno : 0;
	error = publish(temporary, path) ?: error;
	return error ?: sync_files(&folder, 1);
}

static int parse(const char *text, const char *path, struct identity *identity, char **why)
{
	char *hex = NULL;
	uint64_t version =
		g_str_has_prefix(text, MAGIC) ? g_ascii_strtoull(text + strlen(MAGIC), &hex, 10) : 0;
	if (version > IDENTITY_VERSION)
		return fail(why, -EPROTONOSUPPORT, "the key in %s is from a newer stagefs; upgrade this one",
			    path);
	size_t size = 0;
	if (version &&
	    !sodium_hex2bin((uint8_t *)identity, sizeof *identity, hex, strlen(hex), " \r\n", &size, NULL) &&
	    size == sizeof *identity) {
		uint8_t derived[PUBLIC_KEY_SIZE];
		derive_public_key(identity->seed, derived);
		if (!memcmp(derived, identity->public_key, sizeof derived))
			return 0;
	}
	return fail(why, -EBADMSG, "the key in %s is damaged; restore it, or delete it and pair again", path);
}

int identity_load(const char *path, struct identity **identity, char **why)
{
	if (sodium_init() < 0)
		return fail(why, -EIO, "cannot start libsodium");
	int error = access(path, F_OK) ? create(path) : 0;
	if (error)
		return fail(why, error, "cannot make the key %s: %s", path, g_strerror(-error));

	char text[TEXT_MAX] = "";
	auto_fd fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
	ssize_t size = fd < 0 ? -errno : read_at(fd, text, sizeof text - 1, 0);
	if (size < 0)
		return fail(why, (int)size, "cannot read the key %s: %s", path, g_strerror((int)-size));
	struct identity *loaded = g_new0(struct identity, 1);
	error = parse(text, path, loaded, why);
	sodium_memzero(text, sizeof text);
	if (error) {
		identity_free(loaded);
		return error;
	}
	/* A restore from a backup often widens the mode. */
	struct stat status;
	if (!fstat(fd, &status) && (status.st_mode & 077))
		fchmod(fd, 0600);
	*identity = loaded;
	return 0;
}

void identity_free(struct identity *identity)
{
	if (identity)
		sodium_memzero(identity, sizeof *identity);
	g_free(identity);
}

const uint8_t *identity_public_key(const struct identity *identity)
{
	return identity->public_key;
}

const uint8_t *identity_seed(const struct identity *identity)
{
	return identity->seed;
}
