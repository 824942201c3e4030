// Models of the cells that Yosys's libraries leave as black boxes, in the modes that Yosys uses.
// Any other mode stops the compilation: through a parameter or port that is missing here, or
// through the module unsupported_mode, which does not exist.

// The PLLs multiply nothing. The harness toggles the reference at the output's rate, which it
// works out from the dividers. Lock comes 64 clocks after power-up.
module pll_lock(input clk, output locked);
    reg [6:0] count = 0;
    always @(posedge clk) if (!locked) count <= count + 1;
    assign locked = count[6];
endmodule

module SB_PLL40_PAD #(
    parameter FEEDBACK_PATH = "SIMPLE", DIVR = 0, DIVF = 0, DIVQ = 0, FILTER_RANGE = 0
) (input PACKAGEPIN, RESETB, BYPASS, output PLLOUTGLOBAL, LOCK);
    if (FEEDBACK_PATH != "SIMPLE") unsupported_mode stop();
    wire settled;
    pll_lock lock(PACKAGEPIN, settled);
    assign PLLOUTGLOBAL = PACKAGEPIN;
    assign LOCK = settled & RESETB & !BYPASS;
endmodule

module EHXPLLL #(
    parameter FEEDBK_PATH = "CLKOP", CLKOP_ENABLE = "ENABLED",
    parameter CLKI_DIV = 1, CLKFB_DIV = 1, CLKOP_DIV = 8, CLKOP_CPHASE = 0
) (input CLKI, CLKFB, RST, STDBY, output CLKOP, LOCK);
    if (FEEDBK_PATH != "CLKOP" || CLKOP_ENABLE != "ENABLED") unsupported_mode stop();
    wire settled;
    pll_lock lock(CLKI, settled);
    assign CLKOP = CLKI;
    assign LOCK = settled & !RST & !STDBY;
endmodule

// P = A × B, with none of the registers.
module MULT18X18D(input [17:0] A, B, C, input SIGNEDA, SIGNEDB, SOURCEA, SOURCEB, output [35:0] P);
    assign P = {{18{SIGNEDA & A[17]}}, A} * {{18{SIGNEDB & B[17]}}, B};
endmodule

// 16 words of 4 bits, read without a clock.
module TRELLIS_DPR16X4 #(
    parameter WCKMUX = "WCK", WREMUX = "WRE", parameter [63:0] INITVAL = 0
) (input [3:0] DI, WAD, RAD, input WRE, WCK, output [3:0] DO);
    if (WCKMUX != "WCK" || WREMUX != "WRE") unsupported_mode stop();
    reg [63:0] bits = INITVAL;
    always @(posedge WCK) if (WRE) bits[4 * WAD +: 4] <= DI;
    assign DO = bits[4 * RAD +: 4];
endmodule

// 1024 rows of two 9-bit bytes. The address counts bits, leaving out each byte's ninth, and its
// low bits enable the bytes of a write 18 or 36 bits wide. At 36 bits port A only writes and port
// B only reads, each on both ports' data pins. An asynchronous reset acts at the next clock edge.
module DP16KD #(
    parameter DATA_WIDTH_A = 18, DATA_WIDTH_B = 18, REGMODE_A = "NOREG", REGMODE_B = "NOREG",
    parameter WRITEMODE_A = "NORMAL", WRITEMODE_B = "NORMAL", RESETMODE = "SYNC",
    parameter ASYNC_RESET_RELEASE = "SYNC", CSDECODE_A = "0b000", CSDECODE_B = "0b000",
    parameter CLKAMUX = "CLKA", CLKBMUX = "CLKB", GSR = "AUTO",
    parameter [20479:0] INIT = 0
) (
    input CLKA, CEA, OCEA, WEA, RSTA, CLKB, CEB, OCEB, WEB, RSTB,
    input [2:0] CSA, CSB, input [13:0] ADA, ADB, input [17:0] DIA, DIB, output [17:0] DOA, DOB
);
    if (REGMODE_A != "NOREG" || REGMODE_B != "NOREG" || CLKAMUX != "CLKA"
        || CLKBMUX != "CLKB" || CSDECODE_A != "0b000" || CSDECODE_B != "0b000")
        unsupported_mode stop();

    reg [8:0] bytes [0:2047];
    reg [20479:0] contents = INIT;
    initial for (int i = 0; i < 2048; i++) bytes[i] = contents[20 * (i / 2) + 9 * (i % 2) +: 9];

    function automatic [35:0] read(input int width, input [13:0] address);
        read = 0;
        if (width < 9) read = bytes[address[13:3]] >> (address[2:0] & -width) & (1 << width) - 1;
        else for (int i = 0; i < width / 9; i++)
            read[9 * i +: 9] = bytes[(address[13:3] & -(width / 9)) + i];
    endfunction

    // The word at the address as a write would leave it.
    function automatic [35:0] merged(input int width, input [13:0] address, input [35:0] data);
        merged = data;
        if (width > 9) begin
            merged = read(width, address);
            for (int i = 0; i < width / 9; i++) if (address[i]) merged[9 * i +: 9] = data[9 * i +: 9];
        end
    endfunction

`define PORT(CLK, CE, WE, RST, CS, AD, WIDTH, MODE, DATA, OUT) \
    always @(posedge CLK) if (CE && CS == 0) begin \
        if (RST) OUT <= 0; \
        else if (!WE || MODE == "READBEFOREWRITE") OUT <= read(WIDTH, AD); \
        else if (MODE == "WRITETHROUGH") OUT <= merged(WIDTH, AD, DATA); \
        if (WE && WIDTH < 9) \
            bytes[AD[13:3]][AD[2:0] & -WIDTH +: WIDTH < 9 ? WIDTH : 1] <= DATA; \
        else if (WE) for (int i = 0; i < WIDTH / 9; i++) \
            if (WIDTH == 9 || AD[i]) bytes[(AD[13:3] & -(WIDTH / 9)) + i] <= DATA >> 9 * i; \
    end else if (RST && RESETMODE == "ASYNC") OUT <= 0;

    reg [35:0] out_a = 0, out_b = 0;
    wire [35:0] in_a = {DIB, DIA}, in_b = DIB;
    `PORT(CLKA, CEA, WEA, RSTA, CSA, ADA, DATA_WIDTH_A, WRITEMODE_A, in_a, out_a)
    `PORT(CLKB, CEB, WEB, RSTB, CSB, ADB, DATA_WIDTH_B, WRITEMODE_B, in_b, out_b)
    assign {DOB, DOA} = DATA_WIDTH_B == 36 ? out_b : {out_b[17:0], out_a[17:0]};
`undef PORT
endmodule
