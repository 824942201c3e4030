// Clocks a netlist, and plays the host's end of its serial line: 8N1, bit by bit.
#include <cstdint>
#include <deque>

#include "Vnetlist.h"

struct Line {
    VerilatedContext context;
    Vnetlist chip{&context};
    double clocks_per_bit;
    uint64_t now = 0;

    std::deque<uint8_t> waiting;
    unsigned sending = 0;  // The frame's remaining bits, the next one lowest.
    double next_send = 0;

    int bits_taken = -1;  // Negative between frames.
    unsigned taken = 0;
    double next_take = 0;
    bool was_high = false;

    void send() {
        if (now < next_send) return;
        if (!sending && !waiting.empty()) {
            sending = 0x200 | waiting.front() << 1;
            waiting.pop_front();
        }
        next_send += sending ? clocks_per_bit : 1;
        chip.rx = sending ? sending & 1 : 1;
        sending >>= 1;
    }

    // The byte that has just ended, or -1. A frame without its stop bit is dropped.
    int receive() {
        if (bits_taken < 0) {
            if (was_high && !chip.tx) {
                bits_taken = taken = 0;
                next_take = now + 1.5 * clocks_per_bit;
            }
            was_high = chip.tx;
        } else if (now >= next_take) {
            next_take += clocks_per_bit;
            if (bits_taken == 8) {
                bits_taken = -1;
                was_high = chip.tx;
                return chip.tx ? taken : -1;
            }
            taken |= chip.tx << bits_taken++;
        }
        return -1;
    }

    int clock() {
        send();
        chip.clk = 0;
        chip.eval();
        chip.clk = 1;
        chip.eval();
        now++;
        return receive();
    }
};

extern "C" {

Line* line_open(double clocks_per_bit, uint64_t boot_clocks) {
    Line* line = new Line;
    line->clocks_per_bit = clocks_per_bit;
    while (line->now < boot_clocks) line->clock();
    return line;
}

void line_close(Line* line) { delete line; }

uint64_t line_clocks(Line* line) { return line->now; }

void line_write(Line* line, const uint8_t* data, size_t size) {
    line->waiting.insert(line->waiting.end(), data, data + size);
}

// Runs until `buffer` is full, the chip pauses after some bytes, or `patience` clocks have passed
// with nothing sent or received. Returns the number of bytes.
size_t line_read(Line* line, uint8_t* buffer, size_t size, uint64_t patience) {
    const uint64_t pause = 20 * line->clocks_per_bit;
    size_t count = 0;
    for (uint64_t quiet = 0; count < size && quiet < (count ? pause : patience); quiet++) {
        int byte = line->clock();
        if (byte >= 0) buffer[count++] = byte;
        if (byte >= 0 || (!count && line->sending)) quiet = 0;
    }
    return count;
}
}
