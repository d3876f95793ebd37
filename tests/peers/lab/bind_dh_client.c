/*
 * Usage: bind_dh_client KEY_FILE
 *
 * Negotiates a key by Diffie-Hellman with the code of BIND's own library, as the client of the
 * dnssec-keygen pair in KEY_FILE. The query goes to standard output for the caller to sign and
 * send, and the reply comes on standard input. The key's name and secret then follow the query. Each
 * output comes after its length.
 */
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <isc/buffer.h>
#include <isc/mem.h>
#include <isc/result.h>

#include <dns/compress.h>
#include <dns/message.h>
#include <dns/name.h>
#include <dns/tkey.h>
#include <dns/tsig.h>
#include <dst/dst.h>

#define TRY(call) check((call), #call)

static void check(isc_result_t result, const char *call) {
  if (result != ISC_R_SUCCESS) {
    fprintf(stderr, "%s: %s\n", call, isc_result_totext(result));
    exit(1);
  }
}

static void write_sized(const void *data, unsigned length) {
  uint16_t prefix = htons(length);
  fwrite(&prefix, 2, 1, stdout);
  fwrite(data, 1, length, stdout);
  fflush(stdout);
}

static void send_query(isc_mem_t *memory, dns_message_t *query) {
  isc_buffer_t *wire = NULL;
  dns_compress_t compression;
  isc_buffer_allocate(memory, &wire, 4096);
  TRY(dns_compress_init(&compression, -1, memory));
  TRY(dns_message_renderbegin(query, &compression, wire));
  for (int section = DNS_SECTION_QUESTION; section <= DNS_SECTION_ADDITIONAL; section++) {
    TRY(dns_message_rendersection(query, section, 0));
  }
  TRY(dns_message_renderend(query));
  write_sized(isc_buffer_base(wire), isc_buffer_usedlength(wire));
}

static dns_message_t *receive_reply(isc_mem_t *memory) {
  isc_buffer_t *wire = NULL;
  dns_message_t *reply = NULL;
  isc_buffer_allocate(memory, &wire, 65535);
  isc_buffer_add(wire, fread(isc_buffer_base(wire), 1, 65535, stdin));
  dns_message_create(memory, DNS_MESSAGE_INTENTPARSE, &reply);
  TRY(dns_message_parse(reply, wire, 0));
  return reply;
}

int main(int count, char **arguments) {
  isc_mem_t *memory = NULL;
  isc_buffer_t *nonce = NULL, *secret = NULL;
  dst_key_t *pair = NULL;
  dns_message_t *query = NULL;
  dns_tsigkey_t *agreed = NULL;
  char name[DNS_NAME_FORMATSIZE];

  if (count != 2) {
    return 2;
  }
  isc_mem_create(&memory);
  TRY(dst_lib_init(memory, NULL));
  TRY(dst_key_fromnamedfile(arguments[1], NULL, DST_TYPE_PUBLIC | DST_TYPE_PRIVATE | DST_TYPE_KEY,
                            memory, &pair));
  isc_buffer_allocate(memory, &nonce, 16);
  isc_buffer_putstr(nonce, "a client's nonce");
  dns_message_create(memory, DNS_MESSAGE_INTENTRENDER, &query);
  TRY(dns_tkey_builddhquery(query, pair, dns_rootname, DNS_TSIG_HMACMD5_NAME, nonce, 3600));
  send_query(memory, query);
  TRY(dns_tkey_processdhresponse(query, receive_reply(memory), pair, nonce, &agreed, NULL));

  dns_name_format(&agreed->name, name, sizeof name);
  write_sized(name, strlen(name));
  isc_buffer_allocate(memory, &secret, 1024);
  TRY(dst_key_tobuffer(agreed->key, secret));
  write_sized(isc_buffer_base(secret), isc_buffer_usedlength(secret));
  /* BIND's libraries abort at exit if any memory is still in use. */
  _Exit(0);
}
