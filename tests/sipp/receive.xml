<?xml version="1.0" encoding="UTF-8"?>
<!-- Stands where the core would: answers every MESSAGE, and logs (-trace_logs) what it read in it. -->
<scenario name="receive">
  <recv request="MESSAGE">
    <action>
      <ereg search_in="msg" regexp="^MESSAGE ([^ ]+) " check_it="true" assign_to="all,to"/>
      <ereg search_in="msg" regexp="icsi\.(mc[a-z]+)" assign_to="all,service"/>
      <ereg search_in="body" regexp="alert-ind type=.Normal.>.mc[a-z]+Boolean>([a-z]+)" assign_to="all,alert"/>
      <ereg search_in="body" regexp="alert-ind-rcvd[^/]*>(true)" assign_to="all,receipt"/>
      <ereg search_in="body" regexp="calling-user-id[^/]*URI>([a-z:@.]+)" assign_to="all,caller"/>
      <ereg search_in="body" regexp="latitude[^/]*threebytes>([0-9]+)" assign_to="all,latitude"/>
      <log message="[$service] [$to] alert=[$alert] receipt=[$receipt] caller=[$caller] latitude=[$latitude]"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]-[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0

    ]]>
  </send>
  <Reference variables="all"/>
</scenario>
