#include "pump/server/pairing.h"

#include <errno.h>
#include <sodium.h>
#include <stdio.h>
#include <string.h>

#include "common/base/clock.h"
#include "common/base/folder_lock.h"
#include "common/base/log.h"
#include "common/base/reserve.h"
#include "common/proto/protocol.h"

#define LOCK_TIMEOUT (10 * SECOND)
#define REMEMBER_INVITATIONS (365 * DAY) /* past their expiry, to tell "expired" from "wrong" */

enum { HASH_SIZE = 32 };

static const char *const migrations[] = {
	"CREATE TABLE invitations (hash BLOB PRIMARY KEY, expires INTEGER, used INTEGER);"
	"CREATE TABLE devices (name BLOB UNIQUE, key BLOB PRIMARY KEY, paired INTEGER, seen INTEGER,"
	"  revoked INTEGER);"
	"CREATE TABLE listener (only INTEGER PRIMARY KEY, address BLOB)",
	NULL,
};

/* The database is open in one process at a time: this SQLite can lose commits between two writers. */
struct pairing_db {
	struct folder_lock lock;
	struct db *db;
	bool written;
};

static void note_write(void *pairing)
{
	((struct pairing_db *)pairing)->written = true;
}

static int pairing_db_open(const char *state, struct pairing_db *pairing, char **why)
{
	g_autofree char *folder = g_build_filename(state, "pairing", NULL);
	g_autofree char *path = g_build_filename(folder, "pairing.db", NULL);
	int64_t deadline = clock_now() + LOCK_TIMEOUT;
	int error;
	while ((error = lock_folder(folder, &pairing->lock, why)) == -EBUSY && clock_now() < deadline) {
		g_clear_pointer(why, g_free);
		g_usleep(2000);
	}
	if (!error)
		error = reserve_db_open(pairing->lock.folder, path, migrations, &pairing->db, why);
	if (error == -EUCLEAN) {
		g_clear_pointer(why, g_free);
		fail(why, error, "%s is damaged; move it aside, and invite the devices again", path);
	}
	if (error)
		unlock_folder(&pairing->lock);
	else
		db_on_write(pairing->db, note_write, pairing);
	pairing->written = false;
	return error;
}

/* Commits and closes. Returns `outcome`, or the database's error if it has failed. */
static int pairing_db_close(struct pairing_db *pairing, int outcome, char **why)
{
	int error = reserve_db_commit(pairing->lock.folder, pairing->db);
	if (!error && pairing->written)
		error = db_sync(pairing->db);
	reserve_db_close(pairing->lock.folder, pairing->db);
	unlock_folder(&pairing->lock);
	if (!error)
		return outcome;
	g_clear_pointer(why, g_free);
	return fail(why, error, "the pump cannot use its list of devices: %s", g_strerror(-error));
}

uint64_t pairing_device_id(const uint8_t *key)
{
	return hash_bytes(key, PUBLIC_KEY_SIZE);
}

void device_name_sanitize(const char *wanted_name, char name[DEVICE_NAME_MAX + 1])
{
	size_t length = 0;
	for (; *wanted_name && length < DEVICE_NAME_MAX; wanted_name++)
		if (g_ascii_isalnum(*wanted_name) || (length && strchr(".-_", *wanted_name)))
			name[length++] = *wanted_name;
		else if (length && name[length - 1] != '-')
			name[length++] = '-';
	name[length] = '\0';
	if (!length)
		g_strlcpy(name, "device", DEVICE_NAME_MAX + 1);
}

static void hash_token(const uint8_t *token, uint8_t hash[HASH_SIZE])
{
	crypto_generichash(hash, HASH_SIZE, token, TOKEN_SIZE, NULL, 0);
}

int pairing_invite(const char *state, int64_t expires, uint8_t token[TOKEN_SIZE], char **why)
{
	struct pairing_db pairing;
	int error = pairing_db_open(state, &pairing, why);
	if (error)
		return error;
	uint8_t hash[HASH_SIZE];
	randombytes_buf(token, TOKEN_SIZE);
	hash_token(token, hash);
	db_run(pairing.db, "DELETE FROM invitations WHERE expires < ?", "i",
	       clock_wall() - REMEMBER_INVITATIONS);
	db_run(pairing.db, "INSERT INTO invitations VALUES (?, ?, 0)", "bi", hash, sizeof hash, expires);
	return pairing_db_close(&pairing, 0, why);
}

static struct paired_device device_in(sqlite3_stmt *row)
{
	struct paired_device device = {.paired = db_column_int(row, 2),
				       .seen = db_column_int(row, 3),
				       .revoked = db_column_int(row, 4)};
	size_t size;
	g_strlcpy(device.name, db_column_string(row, 0), sizeof device.name);
	const void *key = db_column_blob(row, 1, &size);
	memcpy(device.key, key, MIN(size, sizeof device.key));
	return device;
}

static void store_device(struct db *db, const struct paired_device *device)
{
	db_run(db, "REPLACE INTO devices VALUES (?, ?, ?, ?, ?)", "sbiii", device->name, device->key,
	       sizeof device->key, device->paired, device->seen, device->revoked);
}

static bool find_by_name(struct db *db, const char *name, struct paired_device *device)
{
	DB_EACH(row, db, "SELECT * FROM devices WHERE lower(name) = lower(?)", "s", name) {
		*device = device_in(row);
		return true;
	}
	return false;
}

static void choose_name(struct db *db, const char *wanted_name, char name[DEVICE_NAME_MAX + 1])
{
	char stem[DEVICE_NAME_MAX + 1];
	struct paired_device other;
	device_name_sanitize(wanted_name, stem);
	g_strlcpy(name, stem, sizeof stem);
	for (unsigned number = 2; find_by_name(db, name, &other); number++)
		snprintf(name, sizeof stem, "%.50s-%u", stem, number);
}

/* Returns NULL if the token was good, and otherwise what is wrong with it. */
static const char *spend_token(struct db *db, const uint8_t *token, int64_t now)
{
	uint8_t hash[HASH_SIZE] = {0};
	if (token)
		hash_token(token, hash);
	int64_t expires =
		db_int(db, "SELECT expires FROM invitations WHERE hash = ?", "b", hash, sizeof hash);
	if (!expires)
		return "the invitation is wrong: this pump did not issue it";
	if (db_int(db, "SELECT used FROM invitations WHERE hash = ?", "b", hash, sizeof hash))
		return "the invitation has already been used by another device";
	if (expires <= now)
		return "the invitation has expired";
	db_run(db, "UPDATE invitations SET used = ? WHERE hash = ?", "ib", now, hash, sizeof hash);
	return NULL;
}

static int admit(struct db *db, const uint8_t *key, const uint8_t *token, const char *wanted_name,
		 int64_t now, struct paired_device *device, char **why)
{
	*device = (struct paired_device){0};
	DB_EACH(row, db, "SELECT * FROM devices WHERE key = ?", "b", key, (size_t)PUBLIC_KEY_SIZE)
		*device = device_in(row);
	const char *problem = spend_token(db, token, now);
	if (problem && (!device->paired || device->revoked))
		return fail(why, -EKEYREJECTED, "%s; " INVITATION_ADVICE,
			    device->revoked ? "this device has been revoked" : problem);
	/* Most connections are a paired device coming back. Skip the write and its sync. */
	if (problem && now >= device->seen && now - device->seen < HOUR)
		return 0;
	if (!device->paired) {
		choose_name(db, wanted_name, device->name);
		memcpy(device->key, key, sizeof device->key);
		device->paired = now;
	}
	device->revoked = 0;
	device->seen = now;
	store_device(db, device);
	return 0;
}

int pairing_admit(const char *state, const uint8_t *key, const uint8_t *token, const char *wanted_name,
		  int64_t now, struct paired_device *device, char **why)
{
	struct pairing_db pairing;
	int error = pairing_db_open(state, &pairing, why);
	return error ? error
		     : pairing_db_close(&pairing,
					admit(pairing.db, key, token, wanted_name, now, device, why), why);
}

int pairing_devices(const char *state, GArray **devices, char **why)
{
	struct pairing_db pairing;
	int error = pairing_db_open(state, &pairing, why);
	if (error)
		return error;
	*devices = g_array_new(FALSE, FALSE, sizeof(struct paired_device));
	DB_EACH(row, pairing.db, "SELECT * FROM devices ORDER BY name", "") {
		struct paired_device device = device_in(row);
		g_array_append_val(*devices, device);
	}
	return pairing_db_close(&pairing, 0, why);
}

int pairing_revoke(const char *state, const char *name, int64_t now, struct paired_device *device, char **why)
{
	struct pairing_db pairing;
	int error = pairing_db_open(state, &pairing, why);
	if (error)
		return error;
	if (find_by_name(pairing.db, name, device)) {
		device->revoked = now;
		store_device(pairing.db, device);
	} else {
		error = fail(why, -ENOENT, "no device is named '%s'; 'stagefs-pump devices' lists them",
			     name);
	}
	return pairing_db_close(&pairing, error, why);
}

int pairing_set_address(const char *state, const char *address, char **why)
{
	struct pairing_db pairing;
	int error = pairing_db_open(state, &pairing, why);
	if (error)
		return error;
	db_run(pairing.db, "REPLACE INTO listener VALUES (1, ?)", "s", address);
	return pairing_db_close(&pairing, 0, why);
}

int pairing_address(const char *state, char **address, char **why)
{
	struct pairing_db pairing;
	int error = pairing_db_open(state, &pairing, why);
	if (error)
		return error;
	*address = db_string(pairing.db, "SELECT address FROM listener", "");
	return pairing_db_close(&pairing, 0, why);
}
