// What any UDP forwarder must pay: one socket each way, batched system calls, a new ID.
// Usage: floor PORT UPSTREAM_PORT, both on 127.0.0.1.
#define _GNU_SOURCE
#include <netinet/in.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

#define BURST 64

struct packet {
    struct sockaddr_in peer;
    struct iovec span;
    uint16_t words[2048];
};

static struct packet packets[BURST];
static struct mmsghdr headers[BURST];
static struct sockaddr_in askers[1 << 16], server;
static uint16_t their_ids[1 << 16], last_id;

static struct sockaddr_in loopback(const char *port) {
    return (struct sockaddr_in){
        .sin_family = AF_INET, .sin_port = htons(atoi(port)), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
}

static void arm(int index) {
    struct packet *packet = &packets[index];
    packet->span = (struct iovec){.iov_base = packet->words, .iov_len = sizeof packet->words};
    headers[index].msg_hdr = (struct msghdr){
        .msg_name = &packet->peer, .msg_namelen = sizeof packet->peer, .msg_iov = &packet->span, .msg_iovlen = 1};
}

static void ask(struct packet *packet) {
    askers[++last_id] = packet->peer;
    their_ids[last_id] = packet->words[0];
    packet->peer = server;
    packet->words[0] = last_id;
}

static void answer(struct packet *packet) {
    packet->peer = askers[packet->words[0]];
    packet->words[0] = their_ids[packet->words[0]];
}

static void pass(int from, int to, void (*readdress)(struct packet *)) {
    int count = recvmmsg(from, headers, BURST, MSG_DONTWAIT, NULL);
    for (int index = 0; index < count; index++) {
        packets[index].span.iov_len = headers[index].msg_len;
        readdress(&packets[index]);
    }
    if (count > 0) sendmmsg(to, headers, count, 0);
    while (count-- > 0) arm(count);
}

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    struct pollfd sides[2];
    for (int side = 0, room = 4 << 20; side < 2; side++) {
        sides[side] = (struct pollfd){.fd = socket(AF_INET, SOCK_DGRAM, 0), .events = POLLIN};
        setsockopt(sides[side].fd, SOL_SOCKET, SO_RCVBUF, &room, sizeof room);
    }
    struct sockaddr_in own = loopback(argv[1]);
    server = loopback(argv[2]);
    if (bind(sides[0].fd, &own, sizeof own) || connect(sides[1].fd, &server, sizeof server)) {
        perror("floor");
        return 1;
    }
    for (int index = 0; index < BURST; index++) arm(index);
    fputs("listening\n", stderr);
    while (poll(sides, 2, -1) > 0) {
        if (sides[0].revents) pass(sides[0].fd, sides[1].fd, ask);
        if (sides[1].revents) pass(sides[1].fd, sides[0].fd, answer);
    }
}
